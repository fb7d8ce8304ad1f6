"""What file names say: known words, shared structure, and patterns with fields."""
