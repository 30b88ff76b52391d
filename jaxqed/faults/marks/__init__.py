"""Leakage and loss: a hidden mark on each qubit, which lasts from one step to the next."""
