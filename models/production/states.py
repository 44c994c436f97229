"""What a fit says of output beyond its regressors: year effects, firm effects and productivity."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import xarray as xr
from scipy.linalg import orth, solve_triangular
from scipy.optimize import minimize

from ..arrays import demean
from ..scenario import Scenario
from .likelihood import System, mean_output, shapes
from .predictive import each_draw
from .spells import Spells


@dataclass(frozen=True, eq=False)
class States:
    """One draw, in the sample's rows."""

    values: dict[str, np.ndarray]
    """`beta`, `rho`, `sigma_eta`, `sigma_xi`, and whatever else the method has."""
    level: np.ndarray
    """(year,): the intercept in the user's units."""
    eta: np.ndarray
    omega: np.ndarray
    scale: np.ndarray
    noise: float
    """The standard deviation of v, where `scale` is one."""
    fitted: np.ndarray
    """The method's fitted value, less the regressors' part."""
    residual_sd: np.ndarray


def of_posterior(spells: Spells, draws: xr.Dataset, rng: np.random.Generator) -> Iterator[States]:
    """Each firm's effect and productivity, drawn given its inputs and output."""
    system, (spell, position) = System(spells), spells.places
    stacked, inside = system.stack(spells.values), np.repeat(spells.inside, system.width, axis=1)
    for values in each_draw(draws, list(dict.fromkeys([*shapes(spells), *system.names]))):
        vector = system.pack(values)
        (errors, root), factors = system.innovations(vector, stacked), system.factors(vector)
        scale = system.scales(vector, errors, rng)
        whitened = solve_triangular(root, factors, lower=True)
        shocks = _given(errors, inside, whitened, scale, rng)
        eta = values["sigma_eta"] * shocks[spell, 0]
        persistent = (shocks @ system.persistent(factors).T)[spell, position]
        level = mean_output(spells, values["beta"]) + values["year_effect"][spells.period]
        fitted = level[spells.data.sample.year_index] + system.common(vector)[spells.cells]
        noise = float(np.linalg.norm(factors[-1, system.length + 1 :]))
        own = eta, persistent - eta, scale[spell]
        yield States(values, level, *own, noise, fitted + persistent, noise * scale[spell])


def of_estimator(
    spells: Spells,
    scenario: Scenario,
    betas: np.ndarray,
    proxy: np.ndarray | None,
    rng: np.random.Generator,
) -> Iterator[States]:
    """What each of `betas`, (draw, regressor), leaves of output, split up as the method would.

    No classical method says how a firm's residual goes on. For other years, it is taken to be a
    firm effect, an AR(1) and noise, as in the model's equation, fitted by maximum likelihood.
    """
    data, (spell, position) = spells.data, spells.places
    firm, year = data.sample.firm_index, data.sample.year_index
    by_firm = proxy is None and scenario.method != "ols"
    effects = data.effects[year]
    swept = demean(effects, firm) if by_firm else effects
    to_effects, basis = np.linalg.pinv(swept, 1e-9), orth(swept, 1e-9)
    if proxy is not None:
        inside = data.where("state") | (scenario.method == "acf") & ~data.where("exogenous")
        arguments = np.column_stack([proxy, spells.regressors[:, inside]])
        basis = orth(np.hstack([effects, _series(arguments, scenario.settings["degree"])]), 1e-9)
    spare = max(len(firm) - basis.shape[1] - by_firm * len(data.y) - betas.shape[1], 1)

    def unexplained(values: np.ndarray) -> np.ndarray:
        left = demean(values[:, None], firm)[:, 0] if by_firm else values
        return left - basis @ (left @ basis)

    def levels(values: np.ndarray) -> np.ndarray:
        level = data.effects @ (to_effects @ values)
        return level + np.mean(values - level[year])

    y, x = spells.values[:, -1], spells.regressors
    assert scenario.estimates is not None
    residual = y - x @ scenario.estimates["beta"].reindex(term=data.terms, fill_value=0).to_numpy()
    sd = np.full(len(y), np.linalg.norm(unexplained(residual)) / np.sqrt(spare))
    values = _components(spells, residual - levels(residual)[year])
    factors, steps = _factors(values, spells.inside.shape[1]), spells.inside.shape[1]
    whitener = np.linalg.inv(np.linalg.cholesky(factors @ factors.T))
    for beta in betas:
        residual = y - x @ beta
        # Fitting a disturbed residual gives the effects their sampling error.
        disturbed = residual + (not scenario.exact) * sd * rng.standard_normal(len(y))
        level = levels(disturbed)
        errors = spells.padded((residual - level[year])[:, None]) @ whitener.T
        shocks = _given(errors, spells.inside, whitener @ factors, np.ones(len(errors)), rng)
        omega = (shocks[:, 1 : steps + 1] @ factors[:, 1 : steps + 1].T)[spell, position]
        own = values["sigma_eta"] * shocks[spell, 0], omega, np.ones(len(y))
        fitted = disturbed - unexplained(disturbed)
        yield States(values | {"beta": beta}, level, *own, float(values["sigma_v"]), fitted, sd)


def _given(
    errors: np.ndarray,
    inside: np.ndarray,
    whitened: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(spell, shock): a draw of the shocks, given that `shocks @ whitened.T` is `errors`."""
    shocks = scale[:, None] * rng.standard_normal((len(errors), whitened.shape[1]))
    return shocks + ((errors - shocks @ whitened.T) * inside) @ whitened


def _factors(values: dict[str, np.ndarray], length: int) -> np.ndarray:
    """(position, shock): eta + omega + v in terms of standard normal shocks, in that order."""
    rho, age = values["rho"], np.arange(length)[:, None] - np.arange(length)
    omega = values["sigma_xi"] * np.tril(rho ** age.clip(0))
    omega[:, 0] /= np.sqrt(1 - rho**2)
    eta = np.full((length, 1), values["sigma_eta"])
    return np.hstack([eta, omega, values["sigma_v"] * np.eye(length)])


def _components(spells: Spells, residual: np.ndarray) -> dict[str, np.ndarray]:
    size, length = residual.std() or 1.0, spells.inside.shape[1]
    padded = spells.padded(residual[:, None])

    def named(point: np.ndarray) -> dict[str, np.ndarray]:
        sizes = zip(("sigma_eta", "sigma_xi", "sigma_v"), size * np.exp(point[1:]), strict=True)
        return {"rho": point[0], **dict(sizes)}

    def deviance(point: np.ndarray) -> float:
        factors = _factors(named(point), length)
        root = np.linalg.cholesky(factors @ factors.T)
        errors = solve_triangular(root, padded.T, lower=True).T
        return float(np.mean(errors**2 + 2 * np.log(np.diag(root)), where=spells.inside))

    bounds = [(0, 0.995), *[(-7, 1)] * 3]
    ends = [minimize(deviance, [rho, -0.5, -1, -1.5], bounds=bounds) for rho in (0.4, 0.9)]
    return named(min(ends, key=lambda end: end.fun).x)


def _series(arguments: np.ndarray, degree: int) -> np.ndarray:
    """A full polynomial without its constant."""
    scaled, columns = (arguments - arguments.mean(0)) / arguments.std(0), range(arguments.shape[1])
    picks = (x for n in range(1, degree + 1) for x in combinations_with_replacement(columns, n))
    return np.column_stack([scaled[:, list(pick)].prod(axis=1) for pick in picks])
