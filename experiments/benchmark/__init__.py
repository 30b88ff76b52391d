"""jaxqed beside Stim and NumPy: `python -m experiments.benchmark`."""
