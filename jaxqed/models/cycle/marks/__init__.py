"""A cycle whose qubits leak, so that its state has marks as well as a label."""
