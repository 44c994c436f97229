"""A category's levels: which comes first, and how another panel's values meet them."""

import numpy as np
import pandas as pd

from ..errors import DataError, FormulaError, listing, unknown
from ..sample import Sample
from .expression import Expression


def levels_of(values: pd.Series, expression: Expression) -> pd.Index:
    """The levels that occur in `values`, the base first."""
    levels = _whole(values).astype("category").cat.remove_unused_categories().cat.categories
    if expression.base is None:
        return levels
    (first,) = positions(levels, pd.Series([expression.base]))
    if first < 0:
        raise FormulaError(
            f"In {expression.text}, the base must occur in the rows that are used. "
            + unknown("level", expression.base, levels)
        )
    return levels[[first, *(at for at in range(len(levels)) if at != first)]]


def with_levels(values: pd.Series, levels: pd.Index, name: str, sample: Sample) -> pd.Series:
    """`values`, of the sample's rows, as a category with `levels`. A new level is an error."""
    codes = positions(levels, values)
    if (new := np.flatnonzero((codes < 0) & values.notna())).size:
        place = sample.panel.describe(sample.rows[new[0]], _whole(values).tolist()[new[0]])
        raise DataError(
            f"{name} has no coefficient for a level that was not fitted, but {place}. The fitted "
            f"levels are {listing(levels, 12)}. Remove or recode those {len(new):,} row(s)."
        )
    return pd.Series(pd.Categorical.from_codes(codes, levels), values.index)


def positions(levels: pd.Index, values: pd.Series) -> np.ndarray:
    """Where each value stands among `levels`, or -1. The numbers 28, 28.0 and "28" are one."""
    codes, distinct = pd.factorize(values)
    exact = {level: at for at, level in enumerate(levels)}
    spelt = {_spelling(level): at for at, level in enumerate(levels)}
    found = [exact.get(value, spelt.get(_spelling(value), -1)) for value in distinct]
    return np.array([*found, -1])[codes]


def _spelling(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _whole(values: pd.Series) -> pd.Series:
    whole = values.dtype.kind == "f" and (values % 1 == 0).all()
    return values.astype("int64") if whole else values
