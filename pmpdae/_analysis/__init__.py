"""The structure of a problem's functions, read from their graphs: switches, patterns, algebra."""
