"""The repeated check, and the methods that evaluate it."""
