"""The statistics: set families, losses, calibration rules, the guarantee, the test martingale."""
