"""How `fit` works: one optimiser, and a likelihood for each kind of data."""
