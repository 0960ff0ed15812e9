"""Sparse products, saddle-point factorisations and φ-functions."""
