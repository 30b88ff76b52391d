"""The two front ends to the engine: a repeated cycle, and a whole circuit."""
