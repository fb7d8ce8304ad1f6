"""Watching new cases over time for drift from the calibration cases."""
