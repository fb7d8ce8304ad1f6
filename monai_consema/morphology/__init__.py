"""Structuring elements, the growing of masks, and distances. NumPy and SciPy only."""
