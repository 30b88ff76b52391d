"""A whole circuit."""
