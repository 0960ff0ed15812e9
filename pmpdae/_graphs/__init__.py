"""Helpers for PyTensor graphs: numbers, matrices and tables into them, and values out of them."""
