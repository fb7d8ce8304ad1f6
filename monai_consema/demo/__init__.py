"""Synthetic lesions and a simple segmenter, for the demo and the tutorials."""

from monai_consema.demo.synthetic import segment_lesion, synthetic_case, write_cohort

__all__ = ["segment_lesion", "synthetic_case", "write_cohort"]
