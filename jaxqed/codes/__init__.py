"""Stabilizer codes: their validation, the catalogue, and the ways to write them."""
