"""Case studies: short scripts that use pmpdae as a user would."""
