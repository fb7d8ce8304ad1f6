"""The words by which file names speak of roles, visits and anatomy.

These lists are frozen. They keep released results as they were, and order suggestions. A name that
they do not cover is read by its structure, or stated by a pattern.
"""

from __future__ import annotations

import re

#: Role words say what a file is, and not which case it is of: the "seg" of case_7_seg.
MASK_ROLES = (
    "trans|seg|segs|dseg|probseg|segmentation|gt|truth|groundtruth|ground_truth|label|labels|lbl|"
    "mask|masks|msk|pred|preds|prediction|prob"
)
#: Those of the roles that suggest a side. They only order the patterns that are offered.
PREDICTED_ROLES = frozenset(["trans", "pred", "preds", "prediction", "prob"])
TRUE_ROLES = frozenset(["gt", "truth", "groundtruth", "label", "labels", "lbl"])
IMAGE_ROLES = "image|imaging|img|volume"
MODALITIES = "ct|cta|ncct|mr|mri|pet|suv|t1|t1c|t1ce|t1gd|t1n|t1w|t2|t2f|t2w|flair|adc|dwi|4d"

#: Folders that sort a data set's files by kind, and say nothing about the case.
MASK_FOLDERS = re.compile(r"labels(tr|ts)?|masks?|segmentations?|derivatives|gt", re.IGNORECASE)
SCAN_FOLDERS = re.compile(r"images(tr|ts)?|volumes|scans|raw_?data", re.IGNORECASE)
OTHER_FOLDERS = re.compile(r"anat|dwi|func|perf|mri", re.IGNORECASE)
#: Files of KiTS and AbdomenAtlas that repeat what the case's own mask holds.
BY_PRODUCTS = re.compile(r".*_instance-\d+_annotation-\d+|aggregated_(AND|OR)_seg")

#: Each names one of several scans of a subject. The first group is the kind of visit, which may be
#: empty, and the second says which one: "frame01" gives ("frame", "01"), and "ED" gives ("", "ED").
VISITS = (
    re.compile(r"(?<![a-z0-9])(ses)-([a-z0-9]+)", re.IGNORECASE),
    re.compile(
        r"(?<![a-z])(frame|session|visit|timepoint|tp|phase|slice|followup|week|month|day|lesion)"
        r"[-_ ]?(\d+)",
        re.IGNORECASE,
    ),
    re.compile(r"(?<![A-Za-z0-9])()(ED|ES)(?![A-Za-z0-9])"),
    re.compile(
        r"(?<![a-z0-9])()(baseline|followup|(?:pre|mid|post)(?:op|rt))(?![a-z0-9])", re.IGNORECASE
    ),
    re.compile(r"(?:(?<=\d[-_ ])|^)()(pre|post)(?![a-z0-9])", re.IGNORECASE),
    re.compile(r"(?<=BraTS-[A-Z]{3}-\d{5}-)()(\d{3})"),
)

_LESIONS = "lesion lesions tumor tumors tumour tumours cancer gtv nodule nodules"
_ORGANS = (
    "adrenal airway aorta artery atrium autochthon bladder bone bowel brain brainstem breast "
    "bronchus cartilages cava cerebellum chiasm clavicula cochlea colon cord ctv cup cyst disc "
    "duodenum edema esophagus eye femur gallbladder gluteus heart hip hippocampus humerus "
    "iliopsoas intestine kidney kidneys larynx lens liver lung lungs mandible muscle myocardium "
    "nerve oesophagus pancreas parotid postcava prostate ptv rectum rib sacrum scapula skull "
    "spinalcord spine spleen sternum stomach thyroid trachea urethra uterus vein vena ventricle "
    "vertebra vertebrae vessel vessels"
)
LESIONS, ANATOMY = frozenset(_LESIONS.split()), frozenset(_LESIONS.split() + _ORGANS.split())
#: Words that tell two structures of one name apart.
SIDES = frozenset(["left", "right", "upper", "middle", "lower", "anterior", "posterior"])
