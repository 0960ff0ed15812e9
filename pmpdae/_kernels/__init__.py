"""The compiled numerics: linear algebra, implicit solves and the two time loops."""
