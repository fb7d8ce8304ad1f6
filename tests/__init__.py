"""A regular package, or the top-level ``tests`` that MONAI 1.5.1 installs would shadow it."""
