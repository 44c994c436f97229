"""Can a step in R&D at the credit's start be told from a trend, and from any other year?

All the firms meet the credit at once, so the evidence for its effect is one time series: each
year's R&D, net of the policy and of a mean for each firm. That series is regressed on a trend and
a step, with AR(1) errors whose persistence is integrated out. The same step is then tried at every
other date, and the interval is widened until none of those placebos would pass for an effect.
A few years can hide how much rests on single firms, so the variance of their jackknife is added.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import softmax

from ...data_prep.errors import DataError
from ...models.game.model import InnovationGame
from ...models.game.stage import FirstStage

_PERSISTENCE = np.append(np.linspace(0, 0.9, 10), 0.99)
_SAMPLE = 4000


def _step(
    series: np.ndarray, years: np.ndarray, dates: list[int], left_out: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """The step at the first of `dates`, given a trend and the others, and draws of its error.

    `left_out`, (firm, year), is the series without each firm.
    """
    x = np.column_stack([*(years >= date for date in dates), years - years.mean(), 1 + 0 * years])
    freedom, found, filters = len(years) - x.shape[1], [], []
    for rho in _PERSISTENCE:
        root = np.linalg.cholesky(rho ** np.abs(years - years[:, None]))
        white, target = np.linalg.solve(root, x), np.linalg.solve(root, series)
        inverse = np.linalg.inv(white.T @ white)
        slopes = inverse @ white.T @ target
        variance = ((target - white @ slopes) ** 2).sum() / freedom + 1e-24
        evidence = np.linalg.slogdet(inverse)[1] - freedom * np.log(variance)
        evidence = evidence / 2 - np.log(np.diag(root)).sum()
        found.append((slopes[0], np.sqrt(variance * inverse[0, 0]), evidence))
        filters.append(np.linalg.solve(root.T, white @ inverse[0]))
    steps, errors, evidence = np.transpose(found)
    weights, rng = softmax(evidence), np.random.default_rng(0)
    chosen, estimate = rng.choice(len(steps), _SAMPLE, p=weights), float(weights @ steps)
    misses = steps[chosen] - estimate + errors[chosen] * rng.standard_t(freedom, _SAMPLE)
    if left_out is not None:
        without = left_out @ (weights @ np.array(filters))
        misses += rng.normal(0, np.sqrt(len(without) - 1) * without.std(), _SAMPLE)
    return estimate, np.concatenate([misses, -misses])


@dataclass(frozen=True, eq=False)
class Dates:
    """The test for one fit. Its two series are for the industry's R&D, and for small firms'."""

    model: InnovationGame
    stage: FirstStage

    def __post_init__(self) -> None:
        if len(self.years) < 4:
            raise DataError(
                f"A response cannot be told from a trend in {len(self.years)} years. Fit a longer "
                "panel, or use response='solved', which needs no years before the credit."
            )

    @cached_property
    def years(self) -> np.ndarray:
        return self.model.sample.years.to_numpy()[np.unique(self.model.sample.year_index)]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The log knowledge behind the average dollar of R&D, and that of the smaller firms."""
        size = self._firm_means(np.log(self.model.observed["F"]))
        whole = np.average(size, weights=self.model.observed["R"])
        return np.array([whole, min(size[size <= np.median(size)].mean(), whole - 0.1)])

    @property
    def table(self) -> pd.DataFrame:
        """The step in log R&D at each date, with its 95% interval. One date is the real one."""
        return self._tests[0][0]

    @property
    def distinct(self) -> bool:
        """Whether the real date's interval for the whole industry excludes zero."""
        row = self.table[~self.table["placebo"]].iloc[0]
        return bool(row["lower"] > 0 or row["upper"] < 0)

    def correction(self, stage: FirstStage, rank: float) -> np.ndarray:
        """What brings the policy's own subsidy terms to the step, at each of `sizes`.

        `rank` is the quantile of the steps' errors that is added: a half for none.
        """
        series, fitted = self._series(stage)
        after = self.years >= self._start
        steps = [_step(each, self.years, [self._start])[0] for each in series]
        errors = [np.quantile(test[1], rank) for test in self._tests]
        return np.add(steps, errors) - fitted[:, after].mean(axis=1)

    @property
    def _start(self) -> int:
        return int(self.years[self.years >= self.model.subsidy_from][0])

    @cached_property
    def _tests(self) -> list[tuple[pd.DataFrame, np.ndarray]]:
        found, start = [], self._start
        others = [year for year in self.years[1:].tolist() if year != start and len(self.years) > 4]
        for series, left_out in zip(self._series(self.stage)[0], self._left_out(), strict=True):
            steps = {year: _step(series, self.years, [year, start], left_out) for year in others}
            widen = max([1.0, *(abs(x) / np.quantile(e, 0.975) for x, e in steps.values())])
            steps[start] = _step(series, self.years, [start], left_out)
            reach = {year: widen * np.quantile(e, 0.975) for year, (_, e) in steps.items()}
            rows = {y: (x, x - reach[y], x + reach[y], y != start) for y, (x, _) in steps.items()}
            columns = ["estimate", "lower", "upper", "placebo"]
            table = pd.DataFrame.from_dict(rows, "index", columns=columns).sort_index()
            found.append((table.rename_axis("date"), widen * steps[start][1]))
        return found

    def _series(self, stage: FirstStage) -> np.ndarray:
        """(2, size, year): the yearly levels of each of `_outcomes`."""
        return np.array([self._yearly(self._inverse @ x) for x in self._outcomes(stage)])

    def _outcomes(self, stage: FirstStage) -> tuple[np.ndarray, np.ndarray]:
        """Log R&D less the policy without its subsidy terms; and those terms."""
        model = self.model
        states = model.observed | {"s": model.smooth(stage)[1]}
        on, off = (model.terms[0].index(states | x, stage.policy) for x in ({}, {"subsidy": 0.0}))
        return model.residuals(stage) + on - off, on - off

    def _left_out(self) -> np.ndarray:
        """(size, firm, year): the first of those series, without each firm."""
        x, y, found = self._design, self._outcomes(self.stage)[0], []
        squares, products = x.T @ x, x.T @ y
        for firm in range(len(self.model.sample.firms)):
            own = self.model.sample.firm_index == firm
            rest = squares - x[own].T @ x[own], products - x[own].T @ y[own]
            found.append(self._yearly(np.linalg.lstsq(*rest, 1e-10)[0]))
        return np.swapaxes(found, 0, 1)

    def _yearly(self, coefficients: np.ndarray) -> np.ndarray:
        return np.pad(coefficients.reshape(2, -1), ((0, 0), (1, 0)))

    @cached_property
    def _design(self) -> np.ndarray:
        """Effects of each later year that are linear in a firm's size, net of the firms' means."""
        position = np.unique(self.model.sample.year_index, return_inverse=True)[1]
        dummies = np.eye(len(self.years))[position, 1:]
        size = self._firm_means(np.log(self.model.observed["F"]))
        share = ((size - self.sizes[1]) / (self.sizes[0] - self.sizes[1]))[:, None]
        design = np.hstack([dummies * share, dummies * (1 - share)])
        return design - np.column_stack([self._firm_means(column) for column in design.T])

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self._design, 1e-8)

    def _firm_means(self, values: np.ndarray) -> np.ndarray:
        firm = self.model.sample.firm_index
        return (np.bincount(firm, values) / np.bincount(firm))[firm]
