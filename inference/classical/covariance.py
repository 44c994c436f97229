"""Every kind of standard error, from any estimator's scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import batched

import numpy as np
import pandas as pd
from scipy import sparse

from ...data_prep.errors import DataError, OptionError
from ...models.cautions import FEW_CLUSTERS
from .errors import Errors
from .scores import Scores

REPLICATES = 999
# A coefficient that one cluster alone identifies stays where it is when that cluster is left out.
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of estimates, and what kind it is."""

    matrix: np.ndarray
    description: str
    clusters: int = 0
    """How many independent clusters or years it rests on; zero where that is not a concern."""

    @property
    def df(self) -> float:
        """The degrees of freedom of its t quantiles; infinite for normal ones."""
        return self.clusters - 1 if 1 < self.clusters < FEW_CLUSTERS else np.inf


def covariance(scores: Scores, errors: Errors) -> Covariance:
    """The covariance of the reported elements."""
    if errors.kind == "standard":
        if scores.standard is None:
            raise OptionError(
                "This method has no errors='standard', since it does not assume that shocks are "
                "independent and alike. Use 'clustered', 'jackknife' or 'bootstrap'."
            )
        return Covariance(scores.standard, "standard")
    found = _KINDS[errors.kind](scores, errors)
    common = 0 if scores.common is None else scores.common
    return Covariance(found.matrix + common, found.description, found.clusters)


def needs_leverage(kind: str) -> bool:
    """Whether this kind of error asks more of an estimator than its units' influence."""
    return kind in ("jackknife", "bootstrap")


def leave_out(scores: Scores, cluster: np.ndarray) -> np.ndarray:
    """(cluster, element): the estimates less those without each cluster."""
    pull = sums(scores.influence, cluster)
    if scores.left is None:
        steps = pull / (1 - np.bincount(cluster) / len(cluster))[:, None]
    else:
        identity, steps = (1 + _RIDGE) * np.eye(pull.shape[1]), np.empty_like(pull)
        for at, leverage in _leverages(scores, cluster):
            steps[at] = np.linalg.solve(identity - leverage, pull[at, :, None])[..., 0]
    return steps @ scores.jacobian.T


def sums(values: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """(cluster, column): the sums of `values`, (unit, column)."""
    return sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster))))) @ values


def _leverages(scores: Scores, cluster: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
    """Clusters' numbers and their leverages, (cluster, parameter, parameter), a few at a time."""
    assert scores.left is not None and scores.right is not None
    size = scores.left.shape[2]
    members = np.split(np.argsort(cluster, kind="stable"), np.cumsum(np.bincount(cluster))[:-1])
    for some in batched(range(len(members)), max(1, 2**22 // size**2)):
        pairs = ((scores.left[members[at]], scores.right[members[at]]) for at in some)
        yield list(some), np.array([a.reshape(-1, size).T @ b.reshape(-1, size) for a, b in pairs])


def _robust(scores: Scores, errors: Errors) -> Covariance:
    if scores.whole_firms:  # As in Stata, where a firm is then the observation.
        return _clustered(scores, Errors(errors.panel, "clustered"))
    moves = scores.influence @ scores.jacobian.T
    return Covariance(_row_factor(scores) * moves.T @ moves, "robust to heteroskedasticity")


def _clustered(scores: Scores, errors: Errors) -> Covariance:
    moves = scores.influence @ scores.jacobian.T
    found = _by_cluster(scores, errors, lambda cluster: sums(moves, cluster))
    if not scores.size:
        return found
    # Firm effects that lie within the clusters use up no degrees of freedom, bar the constant.
    firm, rows = Errors(errors.panel).clusters(scores.rows, whole_firms=False)[0], len(moves)
    nested = (
        any(
            (pd.Series(each).groupby(firm).nunique() == 1).all()
            for each in errors.clusters(scores.rows, whole_firms=False)
        )
        if scores.firm_effects > 1
        else True
    )
    used = scores.size + (min(scores.firm_effects, 1) if nested else scores.firm_effects)
    factor = found.clusters / (found.clusters - 1) * (rows - 1) / (rows - used)
    return Covariance(factor * found.matrix, found.description, found.clusters)


def _jackknife(scores: Scores, errors: Errors) -> Covariance:
    def moves(cluster: np.ndarray) -> np.ndarray:
        return leave_out(scores, cluster) * np.sqrt(1 - 1 / (cluster.max() + 1))

    return _by_cluster(scores, errors, moves)


def _bootstrap(scores: Scores, errors: Errors) -> Covariance:
    """Draw clusters with replacement, and take one Newton step in each sample."""
    (cluster,) = errors.clusters(scores.rows, whole_firms=scores.whole_firms)
    count, size = int(cluster.max()) + 1, scores.influence.shape[1]
    rng = np.random.default_rng([errors.seed, REPLICATES])
    copies = rng.multinomial(count, np.full(count, 1 / count), REPLICATES).astype(float)
    steps = (copies - 1) @ sums(scores.influence, cluster)
    if scores.left is not None:
        curvature = np.tile((1 + _RIDGE) * np.eye(size), (REPLICATES, 1, 1))
        for at, leverage in _leverages(scores, cluster):
            curvature += np.tensordot(copies[:, at] - 1, leverage, 1)
        steps = np.linalg.solve(curvature, steps[..., None])[..., 0]
    matrix = np.atleast_2d(np.cov(steps @ scores.jacobian.T, rowvar=False))
    return Covariance(matrix, errors.describe([count]), count)


def _by_cluster(
    scores: Scores, errors: Errors, moves: Callable[[np.ndarray], np.ndarray]
) -> Covariance:
    """The sum of squared `moves`. Two ways, it is both less their intersection's."""
    clusters = errors.clusters(scores.rows, whole_firms=scores.whole_firms)
    counts = [int(each.max()) + 1 for each in clusters]
    parts = [each.T @ each for each in map(moves, clusters)]
    matrix = np.sum(parts, axis=0)
    if len(clusters) == 2:
        both = moves(pd.factorize(clusters[0] * counts[1] + clusters[1])[0])
        matrix = matrix - both.T @ both
        # The difference can be negative. The plain sum is then a safe bound (Davezies et al.).
        if (negative := np.diag(matrix) < 0).any():
            matrix = np.where(negative[:, None] | negative, np.sum(parts, axis=0), matrix)
    return Covariance(matrix, errors.describe(counts), min(counts))


def _serial(scores: Scores, errors: Errors) -> Covariance:
    """Bartlett's kernel over calendar lags: within firms, or on the sums across firms."""
    if scores.whole_firms:
        raise OptionError(
            f"This method treats each firm's years as a whole, so it has no errors="
            f"{errors.kind!r}. Its clustered errors allow for any serial correlation."
        )
    panel, moves = errors.panel, scores.influence @ scores.jacobian.T
    year = panel.years.get_indexer(panel.column(panel.year).iloc[scores.rows])
    year, years = year - year.min(), len(np.unique(year))
    if years < 2:
        raise DataError(f"errors={errors.kind!r} needs more than one year.")
    lags = int(4 * (years / 100) ** (2 / 9)) if errors.lags is None else errors.lags
    across, span = errors.kind == "driscoll-kraay", int(year.max()) + 1
    firm = pd.factorize(panel.column(panel.firm).iloc[scores.rows])[0] * (not across)
    cell, cells = pd.factorize(2 * span * firm + year)
    moves = sums(moves, cell)
    matrix = moves.T @ moves
    for lag in range(1, min(lags, span) + 1):
        earlier = pd.Index(cells).get_indexer(cells - lag)
        product = moves[earlier >= 0].T @ moves[earlier[earlier >= 0]]
        matrix += (1 - lag / (lags + 1)) * (product + product.T)
    words = f"{errors.kind.title()} with {lags} lag{'s' * (lags != 1)} ({years} years)"
    return Covariance(_row_factor(scores) * matrix, words, years * across)


def _row_factor(scores: Scores) -> float:
    rows = len(scores.rows)
    return rows / (rows - scores.size - scores.firm_effects) if scores.size else 1.0


_KINDS: dict[str, Callable[[Scores, Errors], Covariance]] = {
    "robust": _robust,
    "clustered": _clustered,
    "jackknife": _jackknife,
    "bootstrap": _bootstrap,
    "newey-west": _serial,
    "driscoll-kraay": _serial,
}
