"""Finding the masks and scans in one folder or pattern, and matching them by name."""
