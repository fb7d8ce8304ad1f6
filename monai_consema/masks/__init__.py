"""One case in memory: what its voxels mean, and the grid that they lie on."""
