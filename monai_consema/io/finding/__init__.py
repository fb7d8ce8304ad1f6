"""Which files make a case: by names, by folders, or from a table."""
