"""Families of nested sets: how a prediction grows, and at which margin each voxel joins it."""

#: Each is a module here that defines ``FAMILY``. Only names, so that the options need no NumPy.
FAMILIES = (
    "dilation",
    "scaled",
    "shaped",
    "blend",
    "hybrid",
    "threshold",
    "box",
    "guided",
)
