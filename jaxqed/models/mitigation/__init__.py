"""Probabilistic error cancellation (PEC) of the flips that post-selection cannot see."""
