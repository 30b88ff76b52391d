"""Slow, plain implementations to test against. None of them imports jaxqed."""
