"""The disk cache of plans and compiled programs. It changes times, and never an answer."""
