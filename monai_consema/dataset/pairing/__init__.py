"""Pairing predictions with ground truths, by name and never by order.

These modules choose the steps, and ``discovery.name_matching`` runs them.
"""
