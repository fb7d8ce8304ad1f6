"""Comparing settings by calibrating and testing on random halves of the cases.

The package is not named ``study``, which would hide the public function of that name.
"""
