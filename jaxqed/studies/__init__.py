"""Sweeps and fits."""
