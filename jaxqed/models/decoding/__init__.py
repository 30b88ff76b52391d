"""Decoding the detectors that are not post-selected, and the likelihood of single shots."""
