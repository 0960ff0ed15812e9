"""The integrators, one family to a file, each step beside its pullback."""
