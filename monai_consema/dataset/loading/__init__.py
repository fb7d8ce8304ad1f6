"""Reading the files or tensors that a manifest lists: first their headers, then whole cases."""
