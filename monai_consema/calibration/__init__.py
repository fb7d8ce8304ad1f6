"""Scoring cases, fitting margins, and the ``Calibration`` with its file."""
