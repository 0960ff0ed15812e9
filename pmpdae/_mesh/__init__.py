"""The error of a mesh: how fine it is, and what ever finer ones tend to."""
