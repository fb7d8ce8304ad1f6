"""Atomic writes, locks, CSV and JSON."""
