"""Applying a calibration to new predictions, writing the results, and resuming a run."""
