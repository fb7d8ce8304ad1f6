"""From folders, patterns, tables and tensors to a manifest of cases, and loading one row of it."""
