"""Coverage and stretch as MONAI metrics."""
