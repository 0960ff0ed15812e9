"""How often 90 % intervals hold the truth on a coarse mesh, and whether check_mesh notices."""
