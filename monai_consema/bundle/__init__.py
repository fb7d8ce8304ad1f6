"""Overlays that make a MONAI bundle conformal. Nothing here runs a bundle's code."""
