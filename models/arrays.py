"""Array helpers that several models share."""

import numpy as np

SAMPLE_DIMS = ("chain", "draw")


def demean(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`values`, (row, column), less their group's mean."""
    sums = np.zeros((groups.max() + 1, values.shape[1]))
    np.add.at(sums, groups, values)
    return values - sums[groups] / np.bincount(groups)[groups, None]


def lengths(columns: np.ndarray) -> np.ndarray:
    """Each column's length, with 1 for a column of zeros, to divide by."""
    norms = np.linalg.norm(columns, axis=-2)
    return np.where(norms > 0, norms, 1)
