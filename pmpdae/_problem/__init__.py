"""The user's problem: read, checked, and held as PyTensor graphs."""
