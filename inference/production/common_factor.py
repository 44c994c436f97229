"""Blundell and Bond's common-factor restriction, which allows AR(1) productivity in GMM.

y = x' beta + omega with omega[t] = rho * omega[t-1] + xi[t] implies

    y[t] = rho * y[t-1] + x[t]' beta - rho * x[t-1]' beta + xi[t]

GMM fits that equation freely, and minimum distance then finds the nearest beta and rho.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from ...data_prep.errors import FormulaError, listing
from ...models.production.data import ProductionData, lagged
from .instruments import Design
from .moments import whitener


@dataclass(frozen=True)
class Restriction:
    """The free coefficients are `rho * own + (now - rho * before) beta`."""

    static: np.ndarray
    """A mask of the model's regressors that have a beta."""
    own: np.ndarray
    """(coefficient,)"""
    now: np.ndarray
    """(coefficient, beta)"""
    before: np.ndarray
    """(coefficient, beta)"""

    def impose(
        self, free: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Beta and then rho, their derivatives in `free`, and the chi-squared distance."""
        root = whitener(covariance)

        def nearest(rho: float) -> tuple[float, np.ndarray]:
            x, y = root @ (self.now - rho * self.before), root @ (free - rho * self.own)
            beta = np.linalg.lstsq(x, y)[0]
            return float(np.sum((y - x @ beta) ** 2)), beta

        # The distance can have several minima in rho.
        grid = np.linspace(-1.5, 1.5, 300) + np.round(free @ self.own)
        start = grid[np.argmin([nearest(rho)[0] for rho in grid])]
        bounds, options = (start - 0.011, start + 0.011), {"xatol": 1e-11}
        rho = minimize_scalar(lambda rho: nearest(rho)[0], bounds=bounds, options=options).x
        distance, beta = nearest(rho)
        slopes = np.column_stack([self.now - rho * self.before, self.own - self.before @ beta])
        inverse = np.linalg.pinv(root @ slopes)
        return np.append(beta, rho), inverse @ root, distance


def dynamic_form(data: ProductionData, design: Design) -> tuple[Design, np.ndarray, np.ndarray]:
    """The equation to fit freely, the mask of static regressors, and where each one's lag is.

    A formula without lagged output gets the lags added. One with it must have them all, except
    of regressors that never change within a firm, which are their own lags.
    """
    count = len(design.names)
    fixed = ~(np.abs(design.x - lagged(design.x)) > 0).any(axis=(0, 1))
    if not data.own_lags.any():
        moving = np.flatnonzero(~fixed).tolist()
        places = np.arange(count)
        places[moving] = count + np.arange(len(moving))
        earlier = lagged(np.dstack([design.x[..., moving], design.y]))
        longer = replace(
            design,
            y=np.where(np.isfinite(earlier[..., -1]), design.y, np.nan),
            x=np.dstack([design.x, earlier]),
            names=[*design.names, *(f"lag({design.names[at]})" for at in moving), "lagged output"],
            exogenous=np.concatenate([design.exogenous, design.exogenous[moving], [False]]),
        )
        return longer, np.ones(count, dtype=bool), np.append(places, len(longer.names) - 1)

    where = {(each.variable, each.lag): at for at, each in enumerate(data.regressors)}
    pairs: dict[int, int] = {}
    for (variable, lag), at in sorted(where.items(), key=lambda item: item[0][1]):
        if not data.own_lags[at] and at not in pairs.values():
            pairs[at] = at if fixed[at] else where.get((variable, lag + 1), -1)
    lonely = [data.terms[at] for at, partner in pairs.items() if partner < 0]
    lonely += [
        data.terms[at] for at in np.flatnonzero(data.own_lags) if data.regressors[at].lag > 1
    ]
    if lonely:
        raise FormulaError(
            "common_factor needs output lagged once and each regressor with its first lag, which "
            f"{listing(lonely)} does not fit. Or leave all lags out, and they will be added."
        )
    static = np.isin(np.arange(count), list(pairs))
    places = np.array([*(pairs[at] for at in sorted(pairs)), where[data.output, 1]])
    return design, static, places


def restriction(
    static: np.ndarray, places: np.ndarray, spans: np.ndarray, kept: np.ndarray
) -> Restriction:
    """`spans`, (coefficient, column), writes each column in terms of those that were `kept`.

    `static` and `places` are from `dynamic_form`.
    """
    has_beta = static & kept[: len(static)]
    now, before = spans[:, np.flatnonzero(has_beta)], spans[:, places[:-1][has_beta[static]]]
    return Restriction(has_beta, spans[:, places[-1]], now, before)
