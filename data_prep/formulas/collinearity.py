"""Which regressors others determine, as far as the precision of their values can tell."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from ..errors import DataError, listing

SINGLE_PRECISION = 1.2e-7
_INSPECTED_ROWS = 2_000


@dataclass(frozen=True)
class Dependence:
    """A column that earlier ones determine. It has none if no variation is left in it."""

    column: int
    others: np.ndarray
    weights: np.ndarray


def dependences(left: np.ndarray, raw: np.ndarray) -> list[Dependence]:
    """The columns of `left`, (row, column), that the independent ones before them span.

    `left` is what some effects leave of `raw`, whose size and rounding set the tolerance.
    """
    count = left.shape[1]
    size, whole = np.linalg.norm(left, axis=0), np.linalg.norm(raw, axis=0)
    noise = _rounding(raw)
    triangle = np.linalg.qr(left, mode="r") if count else left
    basis, root = np.zeros((len(triangle), count)), np.zeros((count, count))
    kept: list[int] = []
    found = []
    for at, column in enumerate(triangle.T):
        if size[at] <= max(1e-9 * whole[at], noise[at]):
            found.append(Dependence(at, np.zeros(0, dtype=int), np.zeros(0)))
            continue
        rank = len(kept)
        known = basis[:, :rank]
        rest = column - known @ (parts := column @ known)
        rest -= known @ (rest @ known)
        weights = solve_triangular(root[:rank, :rank], parts, check_finite=False) if rank else parts
        length = np.linalg.norm(rest)
        if length <= max(1e-8 * size[at], noise[at] + np.abs(weights) @ noise[kept]):
            matter = np.abs(weights) * size[kept] > max(1e-6 * size[at], 10 * length)
            found.append(Dependence(at, np.array(kept)[matter], weights[matter]))
        else:
            basis[:, rank], root[:rank, rank], root[rank, rank] = rest / length, parts, length
            kept.append(at)
    return found


def require_independent(
    columns: pd.DataFrame, raw: pd.DataFrame | np.ndarray, absorbed_by: str
) -> None:
    """Refuse regressors that do not vary, or that others determine, and name them.

    `columns` are the `raw` regressors after removing the effects that `absorbed_by` describes.
    """
    found = dependences(columns.to_numpy(float), np.asarray(raw, dtype=float))
    names = columns.columns
    if flat := [names[each.column] for each in found if not each.others.size]:
        raise DataError(
            f"No variation is left in {listing(flat)} after {absorbed_by}, "
            "so no coefficient can be estimated. Remove it from the formula."
        )
    for each in found:
        raise DataError(
            f"{names[each.column]} is collinear with {listing(names[each.others])} after "
            f"{absorbed_by}. Remove one of them from the formula."
        )


def made_exact(values: np.ndarray) -> np.ndarray:
    """`values`, (row, column), where a relation that held but for rounding now holds exactly."""
    if len(values) <= values.shape[1] or not _rounding(values).any():
        return values
    values = values.copy()
    for each in dependences(values, values):
        if each.others.size:
            others, column = values[:, each.others], values[:, each.column]
            others = others / np.linalg.norm(others, axis=0)
            values[:, each.column] = others @ np.linalg.lstsq(others, column)[0]
    return values


def _rounding(raw: np.ndarray) -> np.ndarray:
    """(column,): a bound on the length of the error that storage has left in each column.

    Stata keeps seven digits by default. Such values are known by their digits, not their dtype,
    since the precision stays lost in a CSV file or under a log.
    """
    some = raw[:: len(raw) // _INSPECTED_ROWS + 1]
    with np.errstate(all="ignore"):
        direct, logged = _is_single(some), _is_single(np.exp(some))
    length = np.where(direct, np.linalg.norm(raw, axis=0), logged * np.sqrt(len(raw)))
    return SINGLE_PRECISION * length


def _is_single(values: np.ndarray) -> np.ndarray:
    """Whether each column has six to nine digits. One with fewer is taken to be exact."""

    def equal(rounded: np.ndarray) -> np.ndarray:
        return (np.abs(rounded - values) <= 1e-14 * np.abs(values)).all(axis=0)

    def has_digits(digits: int) -> np.ndarray:
        unit = 10 ** (np.floor(np.log10(np.where(values == 0, 1, np.abs(values)))) + 1 - digits)
        return equal(np.round(values / unit) * unit)

    exact = equal(np.round(values)) | has_digits(5)
    return (equal(values.astype(np.float32)) | has_digits(9)) & ~exact
