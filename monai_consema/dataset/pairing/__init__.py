"""Pairing predictions with ground truths, by name and never by order."""
