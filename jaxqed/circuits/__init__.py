"""Stim circuits: reading them, writing checks, and adding noise."""
