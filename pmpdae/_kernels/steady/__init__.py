"""Steady states without following the flow to its end: roots of f − A u, and their stability."""
