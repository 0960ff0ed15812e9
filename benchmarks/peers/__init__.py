"""Other solvers, each given the index-reduced problem and set up as it runs fastest."""
