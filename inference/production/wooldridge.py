"""Wooldridge's GMM, which fits both of Olley and Pakes's equations at once.

y[t] = free[t]' b + series[t]' c + v[t]
y[t] = free[t]' b + states[t]' a + g(series[t-1]' c - states[t-1]' a) + xi[t] + v[t]

The first equation's regressors instrument themselves. The second's instruments are this year's
states and exogenous terms, and last year's variable inputs and series.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from ...data_prep.errors import DataError, require_choice
from ...models.cautions import Caution
from ...models.production.data import independent
from ...models.production.model import ProductionFunction
from ..classical.covariance import needs_leverage
from ..classical.scores import Scores
from ..classical.search import search
from ..estimators import Outcome, Run, estimator
from . import reporting, series
from .moments import whitener
from .series import ProxyData


@dataclass(frozen=True)
class _System:
    """Both equations, net of their own year effects. Parameters are b, a, c and then g's."""

    data: ProxyData
    g_degree: int
    first: tuple[np.ndarray, ...]
    """y, free and series."""
    second: tuple[np.ndarray, ...]
    """y, free and states, and last year's states and series."""
    instruments: tuple[np.ndarray, np.ndarray]
    """Orthonormal, so that the identity weighs each equation as two-stage least squares does."""

    def residuals(self, theta: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each equation's residuals, (row,), and their Jacobians, (row, parameter)."""
        (y1, free1, basis), (y2, free2, states, past_states, past_basis) = self.first, self.second
        b, a, c, g = np.split(theta, np.cumsum([x.shape[1] for x in (free1, states, basis)]))
        past = (past_basis @ c - past_states @ a)[:, None]
        powers = series.exponents(1, self.g_degree)
        terms, steep = series.monomials(past, powers), series.slope(past, powers, g, 0)[:, None]
        absent = [np.zeros((len(y1), len(each))) for each in (a, g)]
        return (
            [y1 - free1 @ b - basis @ c, y2 - free2 @ b - states @ a - terms @ g],
            [
                -np.hstack([free1, absent[0], basis, absent[1]]),
                -np.hstack([free2, states - steep * past_states, steep * past_basis, terms]),
            ],
        )

    def moments(self, theta: np.ndarray, part: int) -> np.ndarray:
        """The summed moments (`part` 0) or their Jacobian (1)."""
        pairs = zip(self.instruments, self.residuals(theta)[part], strict=True)
        return np.concatenate([z.T @ each for z, each in pairs])

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """(firm, moment)"""
        data, parts = self.data, []
        pairs = zip(self.instruments, self.residuals(theta)[0], strict=True)
        for rows, (z, residual) in zip((np.arange(len(data.y)), data.later), pairs, strict=True):
            total = np.zeros((data.firm[-1] + 1, z.shape[1]))
            np.add.at(total, data.firm[rows], z * _net(residual, data.effects[rows])[:, None])
            parts.append(total)
        return np.hstack(parts)

    def leverage(self, theta: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`left` and `right` of `Scores`, given the parameters' `response` to the moments."""
        data = self.data
        left, right = np.zeros((2, data.firm[-1] + 1, 2, data.year.max() + 1, len(theta)))
        responses = np.split(response, [self.instruments[0].shape[1]], axis=1)
        for at, rows in enumerate((np.arange(len(data.y)), data.later)):
            place = data.firm[rows], at, data.year[rows]
            left[place] = self.instruments[at] @ responses[at].T
            right[place] = -self.residuals(theta)[1][at]
        return left.reshape(len(left), -1, len(theta)), right.reshape(len(left), -1, len(theta))

    def minimise(self, start: np.ndarray, root: np.ndarray) -> OptimizeResult:
        return least_squares(
            lambda theta: root @ self.moments(theta, 0),
            start,
            lambda theta: root @ self.moments(theta, 1),
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-12,
            max_nfev=300,
        )


@estimator(
    ProductionFunction,
    "wooldridge",
    errors="clustered",
    whole_firms=True,
    effects=reporting.effects(""),
    assumes=series.ASSUMPTION,
)
def wooldridge(
    model: ProductionFunction, run: Run, *, degree: int = 3, g_degree: int = 1, starts: int = 4
) -> Outcome:
    """Wooldridge's one-step GMM, with no survival correction.

    The statistic `j` is Hansen's, from a second, efficient step.

    Parameters
    ----------
    degree, g_degree
        The degrees of the series in investment and the states, and of productivity's law of motion.
        `g_degree=1` makes productivity an AR(1).
    starts
        How many starting points to try.
    """
    require_choice("starts", starts, range(1, 101))
    data = series.proxy_data(model, "wooldridge", degree, g_degree)
    given = model.data.where("exogenous")[~model.data.where("state")]
    system = _arrange(data, given, g_degree)
    y, free, basis = system.first
    b, c = np.split(np.linalg.lstsq(np.hstack([free, basis]), y)[0], [free.shape[1]])
    count, g = data.states.shape[1], 0.7 * np.eye(g_degree)[0]
    identity = np.eye(sum(z.shape[1] for z in system.instruments))
    size = len(data.order)
    runs = search(
        lambda total: system.minimise(
            np.hstack([b, np.full(count, total / count), c, g]), identity
        ),
        (np.arange(starts) + 0.5) / starts,
        lambda end: end.cost,
        lambda one, other: np.abs(one.x - other.x)[:size].max() < 1e-3,
    )
    best = runs.best
    if not independent(best.jac.T @ best.jac).all():
        raise DataError(
            "wooldridge's instruments do not identify its coefficients. Lower g_degree, or "
            "raise degree."
        )
    scores, response = system.scores(best.x), -np.linalg.pinv(best.jac)
    reported = np.eye(len(best.x))[:size][data.order]
    by_firm = Scores(scores @ response.T, model.sample.first_rows, reported, whole_firms=True)
    if needs_leverage(run.errors.kind):
        left, right = system.leverage(best.x, response)
        by_firm = replace(by_firm, left=left, right=right)

    notes: list[str] = []
    root = whitener(scores.T @ scores)
    j = 2 * system.minimise(best.x, root).cost if len(root) == len(identity) else np.nan
    if np.isnan(j):
        notes.append(
            Caution(
                f"{len(identity)} instruments are too many for Hansen's test. Lower degree.",
                "many_instruments",
            )
        )
    statistics = {
        "n_second_stage": len(data.later),
        "n_instruments": len(identity),
        **reporting.chi_squared(("j", "df", "p_j"), j, len(identity) - len(best.x)),
        "starts_agreeing": runs.agreeing,
    }
    notes += reporting.rejection(
        statistics,
        "p_j",
        "Hansen's test rejects the instruments",
        "Investment, or the proxy, may depend on more than productivity and the states.",
    )
    if not best.success:
        notes.append(Caution("The criterion did not converge. Lower g_degree.", "not_converged"))
    kept, beta = np.ones(size, dtype=bool), best.x[:size][data.order]
    idata = reporting.with_scores(model.data, kept, beta, by_firm, run)
    return Outcome(idata, statistics, notes, best.success)


def _arrange(data: ProxyData, exogenous: np.ndarray, g_degree: int) -> _System:
    now, before = data.later, data.later - 1
    first = tuple(_net(each, data.effects) for each in (data.y, data.free, data.series))
    columns = (data.y[now], data.free[now], data.states[now], data.states[before])
    second = tuple(_net(each, data.effects[now]) for each in (*columns, data.series[before]))
    past_inputs = _net(data.free[before][:, ~exogenous], data.effects[now])
    instruments = (
        np.hstack(first[1:]),
        np.hstack([second[1][:, exogenous], second[2], second[4], past_inputs]),
    )
    z1, z2 = (np.linalg.qr(z[:, independent(z.T @ z)])[0] for z in instruments)
    return _System(data, g_degree, first, second, (z1, z2))


def _net(values: np.ndarray, effects: np.ndarray) -> np.ndarray:
    return values - (effects / effects.sum(axis=0).clip(1)) @ (effects.T @ values)
