"""Ignite handlers and MONAI metrics."""
