"""From a circuit to its fault table."""
