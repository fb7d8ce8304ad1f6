"""Calibrate, apply, evaluate and study over many cases, on an executor."""
