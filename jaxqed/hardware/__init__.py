"""Qiskit's circuits, calibrations and counts. Qiskit itself is imported only when needed."""
