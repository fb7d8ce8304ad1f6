"""Testing a calibration on labelled cases: coverage, set sizes and the verdict."""
