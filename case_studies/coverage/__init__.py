"""How often a 90 % interval holds the truth, for each way of treating the solver's error."""
