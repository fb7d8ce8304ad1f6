"""How calibrated sets did on labelled cases: metrics and the verdict."""
