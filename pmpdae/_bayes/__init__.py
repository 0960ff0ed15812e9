"""Solves as parts of a PyMC model."""
