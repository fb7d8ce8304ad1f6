"""One case in memory: its grid, labels, masks and scan."""
