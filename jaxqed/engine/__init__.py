"""Fault table, ordering, plan and execution. Nothing here is public."""
