"""Decoded circuits of any width: an estimate that is found once, and then a JAX function."""
