"""The table of cases, and the one loader that reads a row of it from files or tensors."""
