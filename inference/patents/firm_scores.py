"""Each row's pull on the simulated likelihood's maximum."""

import numpy as np
import xarray as xr

from ...models.patents import factor
from ...models.patents.likelihood import density_slopes
from ...models.patents.model import LatentFactorPoisson
from ..classical.covariance import sums
from ..classical.scores import Scores
from .objective import Linearised
from .optimise import Optimum
from .regression import alpha_slopes, invert

_SHARED = ("beta", "kappa0", "kappa1", "alpha")


def firm_scores(
    model: LatentFactorPoisson,
    optimum: Optimum,
    local: Linearised,
    estimates: xr.Dataset,
    jacobian: np.ndarray,
    response: np.ndarray,
    standard: np.ndarray,
) -> Scores:
    """The scores of the coefficients, with the factor's path as further parameters.

    `jacobian` holds the estimates' derivatives in the vector, and `response` is that times the
    inverse of minus the Hessian. Influence is exact; leverage is Gauss and Newton's.
    """
    objective, data = optimum.objective, optimum.objective.data
    names = np.repeat(list(estimates), [each.size for each in estimates.values()])
    at, point = np.flatnonzero(np.isin(names, _SHARED)), objective.unpack(optimum.vector)
    moves, counts = response[at].T, data.counts[data.observed]
    path_moves = local.response @ moves
    direct = local.in_vector @ moves + np.outer(local.in_mean_loading, objective.averaging @ moves)
    by_row = local.scores[:, None] * (direct + local.in_path @ path_moves)
    if point.alpha:
        slopes, place = alpha_slopes(counts, local.log_mean, point.alpha)[0], objective.at["alpha"]
        chain = objective.chain(optimum.vector)[place]
        by_row += np.outer(slopes / point.alpha, chain * moves[place])

    firm, year = np.nonzero(data.observed)
    used = np.flatnonzero(jacobian[at].any(axis=0))
    columns = [local.in_vector[:, used] @ np.linalg.pinv(jacobian[np.ix_(at, used)])]
    columns.append(local.in_path.toarray())
    own = [np.ones(len(firm))]
    if len(data.group_labels) == len(data.counts) > 1:
        own.append(local.path[year])
    elif model.pooled:
        columns.append(np.eye(len(data.group_labels))[data.groups[firm]] * local.path[year, None])
    root = np.sqrt(density_slopes(counts, local.log_mean, point.alpha)[1])[:, None]
    design = _swept(np.column_stack([*own, *columns]) * root, firm, len(own))
    prior = factor.precision(point.rho, len(data.years))
    information, path = design.T @ design, slice(len(at), len(at) + len(prior))
    information[path, path] += prior
    bread = invert(information)
    influence = (design * local.scores[:, None] / (root + 1e-300)) @ bread
    influence[:, : len(at)] = by_row

    reported, common = np.zeros((len(names), len(bread))), np.zeros(standard.shape)
    reported[at, np.arange(len(at))] = 1
    common[np.ix_(at, at)] = path_moves.T @ prior @ path_moves
    return Scores(
        influence,
        model.sample.rows,
        reported,
        standard=standard,
        common=common,
        left=(design @ bread)[:, None],
        right=design[:, None],
        fixed=tuple(str(name) for name in estimates if name not in _SHARED),
    )


def _swept(columns: np.ndarray, firm: np.ndarray, count: int) -> np.ndarray:
    """The columns after the first `count`, less each firm's own regression on those."""
    for _ in range(count):
        first, columns = columns[:, :1], columns[:, 1:]
        slopes = sums(first * columns, firm) / (sums(first**2, firm) + 1e-12)
        columns = columns - first * slopes[firm]
    return columns
