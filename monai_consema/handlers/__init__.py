"""Ignite handlers, and calibrating inside a validation loop."""
