"""Noise models, and a user's noise dict checked and turned into each case's weight."""
