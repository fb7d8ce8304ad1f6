"""Building a manifest from each kind of input: folders, a CSV table, pairs and MONAI samples."""
