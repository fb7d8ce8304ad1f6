"""Structuring elements, the growing of masks, and distances, on NumPy, SciPy and Numba.

Masks are mostly empty, so they are held as a ``CroppedMask``. An ``Element`` grows one by a margin,
and measures distances from it. Lists of voxels are arrays of image indices, one row per axis.
"""
