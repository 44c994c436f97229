"""The counts' log density with the firm effects conditioned out or rescaled, compiled."""

from typing import Any

import numpy as np

from .. import vectorised
from ..jit import njit

_BLOCK = 64  # firms, whose years then stay in the processor's nearest cache


@njit(error_model="numpy", nogil=True, fastmath={"contract"})
def shares(
    index: Any, loadings: Any, shape: Any, level: Any, size: Any, counts: Any, mask: Any
) -> Any:
    """The terms of the log density that depend on the means, and their sum's five slopes.

    A firm's years share its total in proportion to exp(index + loading * shape). With a `size`
    of zero the total is given, and the counts are multinomial. Otherwise they are negative
    binomial with that size, and `level` is the log of the expected total.

    index, counts: (firm, year). loadings, level: (firm,). shape: (year,). size: (1,).
    mask: (firm, year), zero in the sample and hugely negative outside it, where counts are zero.
    """
    (firms, years), r = index.shape, size[0]
    d_index, d_shape = np.empty((firms, years)), np.zeros(years)
    d_loadings, d_level, d_size, value = np.empty(firms), np.zeros(firms), np.zeros(1), 0.0
    share, mean, logs = np.empty(_BLOCK * years), np.empty(_BLOCK * years), np.empty(_BLOCK * years)
    totals, values, slopes = np.empty(_BLOCK), np.zeros(_BLOCK * years), np.zeros(_BLOCK * years)
    for first in range(0, firms, _BLOCK):
        count = min(_BLOCK, firms - first)
        cells = count * years
        n, score = counts[first : first + count].ravel(), d_index[first : first + count].ravel()
        for j in range(count):
            i, row, top = first + j, share[j * years : (j + 1) * years], -np.inf
            for t in range(years):
                row[t] = index[i, t] + loadings[i] * shape[t] + mask[i, t]
                top = max(top, row[t])
            for t in range(years):
                row[t] -= top
        for k in range(cells):
            values[k] += n[k] * share[k]
            share[k] = vectorised.exp(share[k])
        for j in range(count):
            total, weight = 0.0, 0.0
            for k in range(j * years, (j + 1) * years):
                total, weight = total + n[k], weight + share[k]
            expected = np.exp(level[first + j]) if r else total
            value += total * (level[first + j] * (r != 0) - np.log(weight))
            totals[j], scale = expected, expected / weight
            for k in range(j * years, (j + 1) * years):
                mean[k] = share[k] * scale
        if r:
            for k in range(cells):
                logs[k] = vectorised.log1p(mean[k] / r)
            for k in range(cells):
                pull = (n[k] + r) * mean[k] / (r + mean[k])
                score[k] = n[k] - pull
                values[k] -= (n[k] + r) * logs[k]
                slopes[k] += pull / r - logs[k]
        else:
            for k in range(cells):
                score[k] = n[k] - mean[k]
        for j in range(count):
            i, along = first + j, 0.0
            if r:
                d_level[i] = score[j * years : (j + 1) * years].sum()
            shift = d_level[i] / totals[j] if r else 0.0
            for t in range(years):
                d_index[i, t] -= shift * mean[j * years + t]
                d_shape[t] += d_index[i, t] * loadings[i]
                along += d_index[i, t] * shape[t]
            d_loadings[i] = along
    d_size[0] = slopes.sum()
    return value + values.sum(), d_index, d_loadings, d_shape, d_level, d_size
