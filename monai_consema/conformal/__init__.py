"""Families, losses, rules, the calibration record and metrics. No files, no torch."""
