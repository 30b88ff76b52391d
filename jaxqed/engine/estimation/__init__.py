"""Sums over sampled sets of faults, for problems that are too wide for any plan."""
