"""Olley and Pakes's estimator, with R&D as a second state (the paper's B.2).

Stage 1:  y[t] = free[t]' b + phi(investment[t], states[t]) + v[t]
Stage 2:  y[t] - free[t]' b = states[t]' a + g(phi[t-1] - states[t-1]' a, ...) + xi[t] + v[t]

g also takes the chance of exit and, in Buettner's variant, last year's R&D. The paper's B.8
prints this year's R&D stock inside g; it must be last year's.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr
from scipy.stats import qmc

from ...data_prep.errors import DataError, require_choice, require_count
from ...models.cautions import Caution
from ...models.production.data import independent
from ...models.production.model import ProductionFunction
from ..classical.resampling import resample
from ..classical.search import Search, search
from ..estimators import Outcome, Run, estimator
from ..execution.parallel import pieces_of
from . import reporting, series
from .series import ProxyData, regress, standardised

_SAME = 1e-3


class _Exits(NamedTuple):
    rows: np.ndarray
    """Those whose series predicts exit."""
    left: np.ndarray
    """Whether exit followed."""
    x: np.ndarray
    """The probit's regressors in all rows."""


@dataclass(frozen=True)
class _Solution:
    free: np.ndarray
    states: np.ndarray
    rd_effect: float
    squares: float
    converged: bool


def _same(one: _Solution, other: _Solution) -> bool:
    return np.abs(one.states - other.states).max() <= _SAME


@dataclass(frozen=True)
class _Stages:
    data: ProxyData
    rows: np.ndarray
    """Those of the second stage."""
    powers: np.ndarray
    """Of g, in past productivity, then any past R&D, then any chance of exit."""
    past_rd: np.ndarray | None
    probit: _Exits | None

    def solve(self, copies: np.ndarray, starts: np.ndarray) -> Search[_Solution]:
        """Every stage from each start, with so many `copies` of each firm."""
        data, weights = self.data, copies[self.data.firm]
        count, terms = data.free.shape[1], data.series.shape[1]
        first = np.column_stack([data.free - data.free.mean(axis=0), data.series, data.effects])
        slopes = regress(first, data.y, weights)
        free, phi = slopes[:count], data.series @ slopes[count : count + terms]

        used = weights[self.rows] > 0
        now = self.rows[used]
        others = [] if self.past_rd is None else [standardised(self.past_rd)[used]]
        if self.probit:
            drawn = weights[self.probit.rows] > 0
            at, left, x = self.probit.rows[drawn], self.probit.left[drawn], self.probit.x
            others.append(standardised(ndtr(x[now - 1] @ series.probit(x[at], left, weights[at]))))
        # Year effects shift investment as well as output, so phi is known only up to them.
        effects, past = data.effects[now], np.column_stack([phi, data.states])[now - 1]
        past = past - effects @ regress(effects, past, weights[now])
        target = (data.y - data.free @ free)[now]

        def descend(start: np.ndarray) -> _Solution:
            latest: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = {}

            def project(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
                """Residuals and their Jacobian once g is fitted, g's arguments and its weights."""
                if a.tobytes() not in latest:
                    arguments = np.column_stack([past[:, 0] - past[:, 1:] @ a, *others])
                    x = np.column_stack([series.monomials(arguments, self.powers), effects])
                    y = target - data.states[now] @ a
                    fitted = regress(x, y, weights[now])
                    g = fitted[: len(self.powers)]
                    steepness = series.slope(arguments, self.powers, g, 0)
                    moves = steepness[:, None] * past[:, 1:] - data.states[now]
                    moves -= x @ regress(x, moves, weights[now])
                    root = np.sqrt(weights[now])
                    latest.clear()
                    latest[a.tobytes()] = root * (y - x @ fitted), (root * moves.T).T, arguments, g
                return latest[a.tobytes()]

            found = least_squares(
                lambda a: project(a)[0], start, lambda a: project(a)[1], method="lm", ftol=1e-12
            )
            effect = np.nan
            if self.past_rd is not None:
                arguments, g = project(found.x)[2:]
                steepness = series.slope(arguments, self.powers, g, 1) / self.past_rd.std()
                effect = np.average(steepness, weights=weights[now])
            return _Solution(free, found.x, effect, 2 * found.cost, found.success)

        return search(descend, starts, lambda end: end.squares, _same)

    def values(self, solution: _Solution) -> np.ndarray:
        beta = np.concatenate([solution.free, solution.states])[self.data.order]
        return beta if self.past_rd is None else np.append(beta, solution.rd_effect)

    def refit(self, starts: np.ndarray, firms: np.ndarray) -> np.ndarray | None:
        """The estimates from a sample of firms, if there are any."""
        copies = np.bincount(firms, minlength=self.data.firm[-1] + 1).astype(float)
        enough = np.count_nonzero(copies[self.data.firm[self.rows]]) > len(self.powers)
        if not (enough and self.identified(copies)):
            return None
        best = self.solve(copies, starts).best
        return self.values(best) if best.converged else None

    def identified(self, copies: np.ndarray) -> bool:
        """Whether these firms tell all free coefficients apart, as rare dummies may not."""
        data, weights = self.data, copies[self.data.firm]
        x = np.column_stack([data.effects, data.free - data.free.mean(axis=0)])
        return bool(independent((x.T * weights) @ x)[data.effects.shape[1] :].all())


@estimator(
    ProductionFunction,
    "olley-pakes",
    errors="bootstrap",
    whole_firms=True,
    effects=reporting.effects(""),
    assumes=series.ASSUMPTION,
)
def olley_pakes(
    model: ProductionFunction,
    run: Run,
    *,
    degree: int = 4,
    g_degree: int = 3,
    survival: bool = True,
    exit_timing: str = "last-year",
    buettner: str | None = None,
    bootstrap: int = 100,
    starts: int = 8,
) -> Outcome:
    """Olley and Pakes's two stages, with investment as the proxy for productivity.

    Parameters
    ----------
    degree, g_degree
        The degrees of the series in investment and the states, and of productivity's law of motion.
    survival
        Whether to correct for exit, by a probit on last year's series.
    exit_timing
        What that probit explains: this being the firm's `"last-year"`, or with `"next-year"` the
        firm being gone by this year.
    buettner
        The R&D term whose lag shifts productivity. `rd_effect` is then the law of motion's average
        slope in it.
    bootstrap
        How many samples of firms give the errors. Each repeats both stages.
    starts
        How many starting points the second stage tries.
    """
    require_choice("survival", survival, (True, False))
    require_choice("exit_timing", exit_timing, ("last-year", "next-year"))
    timing = exit_timing if survival else None
    return two_stages(
        model, run, "olley-pakes", degree, g_degree, bootstrap, starts, timing, buettner
    )


def two_stages(
    model: ProductionFunction,
    run: Run,
    method: str,
    degree: int,
    g_degree: int,
    bootstrap: int,
    starts: int,
    exit_timing: str | None = None,
    buettner: str | None = None,
) -> Outcome:
    """Both stages with the proxy that `method` reads. Without `exit_timing`, exit is ignored."""
    require_count("bootstrap", bootstrap, least=2)
    require_count("starts", starts)
    data = series.proxy_data(model, method, degree, g_degree)
    rows, past_rd = data.later, None
    notes: list[str] = []
    if buettner is not None:
        rows, past_rd = _past_rd(model, buettner, rows, notes)
    probit = _exits(model, data, exit_timing, notes) if exit_timing else None
    powers = series.exponents(1 + (past_rd is not None) + bool(probit), g_degree)
    stages = _Stages(data, rows, powers, past_rd, probit)

    # Starts are elasticities from -0.25 to 1.25, and do not depend on the seed.
    points = 1.5 * qmc.Halton(data.states.shape[1], scramble=False).random(starts + 1)[1:] - 0.25
    firms = len(model.sample.firms)
    solutions = stages.solve(np.ones(firms), points)
    best = solutions.best
    notes += solutions.doubts(least=min(starts, 2))
    if not best.converged:
        notes.append(Caution("The second stage did not converge. Lower g_degree.", "not_converged"))

    resampled = resample(
        partial(stages.refit, np.array([each.states for each in solutions.distinct])),
        model.sample,
        run.errors,
        run.rng.integers(2**63, size=bootstrap),
        pieces_of(run, f"{method}: resampling"),
        "Pool the categories that have very few firms, or lower degree and g_degree.",
    )
    notes += resampled.warnings
    statistics = {"n_second_stage": len(rows), "starts_agreeing": solutions.agreeing}
    statistics |= {"n_exits": probit.left.sum()} if probit else {}
    extra = ["rd_effect"] * (past_rd is not None)
    idata = reporting.with_replicates(model.data, stages.values(best), resampled, run, extra)
    return Outcome(idata, statistics, notes, best.converged)


def _past_rd(
    model: ProductionFunction, term: str, rows: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    values = series.term_values(model, "buettner", term)[rows - 1]
    known = np.isfinite(values)
    if len(np.unique(values[known])) < 2:
        raise DataError(f"{term} is missing or never varies in the second stage's rows.")
    if not known.all():
        notes.append(
            Caution(
                f"The second stage leaves out {sum(~known):,} row(s) with no past {term}.",
                "left_out",
            )
        )
    return rows[known], values[known]


def _exits(
    model: ProductionFunction, data: ProxyData, timing: str, notes: list[str]
) -> _Exits | None:
    last = model.data.exits[data.firm, data.year]
    if timing == "last-year":
        # Nobody exits in the last year by this definition, so year dummies would fit it exactly.
        rows, left, effects = data.later - 1, last[data.later], np.ones(len(last))
    else:
        rows = np.flatnonzero(model.sample.years[data.year] < model.panel.years[-1])
        left, effects = last[rows], data.effects
    if not left.any():
        notes.append(
            Caution("No firm is seen to exit, so there is no survival correction.", "no_exits")
        )
        return None
    if left.sum() < (terms := data.series.shape[1] + 1):
        notes.append(
            Caution(
                f"The survival probit has {terms} terms for {left.sum()} exit(s), so it fits "
                "noise. Lower degree, or pass survival=False.",
                "few_exits",
            )
        )
    return _Exits(rows, left, np.column_stack([effects, data.series]))
