"""Traces and solutions, read into the arrays that plots and reports show."""
