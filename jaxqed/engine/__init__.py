"""From masks and weights to numbers: ordering, plans and execution. It knows no circuits."""
