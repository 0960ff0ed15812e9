"""The user's input: read, traced and checked."""
