"""Decoders as black boxes, from detection events to observable flips, discards and gaps."""
