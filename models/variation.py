"""The level at which a regressor varies."""

import numpy as np
import pandas as pd

from ..data_prep.sample import Sample

_MAINLY = 0.6


def varies_by_industry(sample: Sample, values: np.ndarray) -> bool:
    """Whether `values`, (row,), are mainly the same for an industry's firms in each year.

    That includes a pool that leaves out the firm's own share, and a leader's series that is zero
    for the leader. It leaves out an industry's own dummy.
    """
    if sample.panel.industry is None:
        return False
    industry = pd.factorize(sample.frame[sample.panel.industry])[0]
    rows = pd.DataFrame(
        {"x": values, "firm": sample.firm_index, "year": sample.year_index, "industry": industry}
    )[np.isfinite(values) & (industry >= 0)]
    rows = rows[rows.groupby(["industry", "year"])["x"].transform("size") >= 3]
    x, cell = rows["x"], rows.groupby(["industry", "year"]).ngroup()
    tiny = 1e-9 * x.abs().max()
    unusual = (x - x.groupby(rows["year"]).transform("median")).abs() > tiny
    if rows["industry"][unusual].nunique() < 2:
        return False
    if ((x - x.groupby(cell).transform("median")).abs() <= tiny)[unusual].mean() > _MAINLY:
        return True
    for effect in ("firm", "year") * 5:
        x = x - x.groupby(rows[effect]).transform("mean")
    left = x - x.groupby(cell).transform("mean")
    share = left.var() / max(x.var(), 1e-300) * len(x) / (len(x) - cell.nunique())
    return bool(x.std() > tiny and share < 1 - _MAINLY)
