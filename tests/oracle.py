"""The method again, slowly, from SciPy and the definitions. Shares no code with the package."""

import math
from fractions import Fraction

import numpy as np
from scipy import ndimage


def distances(mask, element="cross", spacing=None):
    mask = np.asarray(mask) != 0
    if not mask.any():
        return np.full(mask.shape, np.inf)
    if element == "ball":
        return ndimage.distance_transform_edt(~mask, sampling=spacing)
    metric = {"cross": "taxicab", "cube": "chessboard"}[element]
    return ndimage.distance_transform_cdt(~mask, metric).astype(float)


def grow(mask, margin, element="cross", spacing=None):
    return distances(mask, element, spacing) <= margin * (1 + 1e-6)


def erode(mask, margin, element="cross", spacing=None):
    return ~grow(np.asarray(mask) == 0, margin, element, spacing)


def needed(size, tau):
    return math.ceil(Fraction(str(tau)) * int(size))


def score(pred, truth, tau=0.99, element="cross", spacing=None):
    inside = np.sort(distances(pred, element, spacing)[np.asarray(truth) != 0])
    return float(inside[needed(len(inside), tau) - 1]) if len(inside) else 0


def covers(conformal, truth, tau=0.99):
    return np.sum((conformal != 0) & (truth != 0)) >= needed(np.count_nonzero(truth), tau)


def quantile(scores, alpha=0.1):
    return sorted(scores)[math.ceil((len(scores) + 1) * (1 - Fraction(str(alpha)))) - 1]


def margins(pairs, values=(1, 2), alpha=0.1, **options):
    return {
        str(value): quantile(
            [score(p == value, y == value, **options) for p, y in pairs if (y == value).any()],
            alpha,
        )
        for value in values
    }
