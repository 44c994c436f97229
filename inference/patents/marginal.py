"""`msl` and `fixed-effects` for a model with own shocks or pooled effects."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from ...models.cautions import Caution
from ...models.patents import factor
from ...models.patents.model import LatentFactorPoisson
from ...models.shocks import approximation_warning
from ..classical import sandwich
from ..classical.draws import with_independent
from ..classical.newton import Peak, climb, slopes_of
from ..classical.scores import Scores
from ..classical.search import other_peaks, search
from ..estimators import Outcome, Run
from ..labels import flatten
from . import reporting, start_up
from .laplace import Marginal
from .regression import invert, regress

_SHARED = ("rho", "sigma", "sigma_spread", "factor", "loadings")
_NEEDS = {"own_sigma": "own_rho", "sigma": "rho"}  # Without the shock, its persistence is free.
type End = tuple[Marginal, Peak]


def maximum_likelihood(model: LatentFactorPoisson, run: Run, year_effects: bool) -> Outcome:
    """Maximise Laplace's approximation, with the factor or with free `year_effects`."""
    data = start_up.delayed(model.data) if model.dynamic else model.data
    names = tuple(x for x in model.parameters if not (year_effects and x in _SHARED))
    groups, years = len(data.group_labels), len(data.years)
    likelihood = Marginal(data, names, np.zeros((groups, years, years)))
    found = search(
        lambda start: _ascend(likelihood, start, 1e-3),
        _starts(likelihood),
        lambda end: -end[1].value,
        same=0.2,
        label="Maximising",
        progress=run.progress,
    )
    outcome = _conclude(model, *_ascend(found.best[0], found.best[1].vector, 1e-9), run)
    places = (
        f"{gap:.1f} lower"
        + f" at kappa1 = {each.unpack(peak.vector).get('kappa1', 0):z.2f}" * model.dynamic
        for (each, peak), gap in found.rivals(lambda end: end[1].finished)
    )
    warnings = [*outcome.warnings, *other_peaks(places, 5, *["kappa1"] * model.dynamic)]
    counts = {"starts": len(found.ends), "starts_agreeing": found.agreeing}
    return replace(outcome, statistics={**outcome.statistics, **counts}, warnings=warnings)


def _starts(likelihood: Marginal) -> Iterator[np.ndarray]:
    data, dynamic = likelihood.data, "kappa1" in likelihood.names
    active = data.totals > 0
    counts, inside, offset = (each[active] for each in (data.counts, data.observed, data.offset))
    for kappa1, own_rho in (
        ((-0.3, 0.9), (0.3, 0.9), (0.7, 0.8), (0.95, 0.5)) if dynamic else ((0, 0.9), (0, 0.3))
    ):
        pilot = regress(counts, inside, data.regressors(kappa1)[active], False, offset)
        expected = np.exp(np.where(inside, pilot.log_mean, -np.inf))
        yearly = np.log((counts.sum(axis=0) + 1) / (expected.sum(axis=0) + 1))
        sigma = max(np.diff(yearly).std(), 0.02) if "rho" in likelihood.names else 1
        levels = np.log((data.totals + 0.5) / np.exp(data.masked(data.offset)).sum(axis=1))
        start = {
            "coefficients": pilot.coefficients.clip(-10, 10),
            "path": yearly @ likelihood.basis / sigma,
        }
        start |= {"kappa1": kappa1, "rho": 0.5, "sigma": sigma, "sigma_spread": sigma / 2}
        start |= {"own_rho": own_rho, "own_sigma": 0.2, "alpha": 0.03}
        yield likelihood.pack(
            start | {"effect_mean": levels.mean(), "effect_sd": levels.std() + 0.1}
        )


def _ascend(likelihood: Marginal, vector: np.ndarray, gain_left: float) -> End:
    """Climb, and climb again with the information found there, until it stays."""
    likelihood = replace(likelihood, deviations=np.zeros(len(likelihood.data.group_labels)))
    units = (100 + np.sum(likelihood.by_firm(vector)[1] ** 2, axis=0)) ** -0.5
    for _ in range(8):
        likelihood = likelihood.informed(vector)
        peak = climb(likelihood, vector, likelihood.bounds, units, gain_left)
        moved, vector, units = np.abs(peak.vector - vector) / peak.units, peak.vector, peak.units
        if "rho" not in likelihood.names or moved.max() < 100 * np.sqrt(gain_left):
            break
    return likelihood, peak


def _report(model: LatentFactorPoisson, likelihood: Marginal, vector: np.ndarray) -> xr.Dataset:
    p, terms = likelihood.unpack(vector), len(model.data.terms)
    sign = -1 if p.get("sigma", 1) < 0 else 1
    values = p | {"beta": p["coefficients"][:terms]}
    values |= {name: abs(p[name]) for name in ("sigma", "sigma_spread", "own_sigma") if name in p}
    if model.dynamic:
        values["kappa0"] = p["coefficients"][-1] / p["kappa1"]
    dims = {"beta": "term", "effect_slope": "effect_term"}
    found = {name: (dims.get(name, ()), values[name]) for name in likelihood.names}
    if "rho" in p:
        found["factor"] = "year", sign * p["path"]
    else:
        found["year_effect"] = "year", likelihood.basis @ p["path"]
    estimates = xr.Dataset(found)
    return estimates.assign_coords({k: v for k, v in model.coords.items() if k in estimates.dims})


def _conclude(model: LatentFactorPoisson, likelihood: Marginal, peak: Peak, run: Run) -> Outcome:
    vector, units, at = peak.vector, peak.units, likelihood.at
    estimates, p = _report(model, likelihood, vector), likelihood.unpack(vector)
    shares = -slopes_of(lambda x: likelihood.by_firm(x)[1], vector, units)
    information = shares.sum(axis=0) - slopes_of(lambda x: likelihood.shared(x)[1], vector, units)
    information = (information + information.T) / 2

    # own_rho keeps its error at 1, where the law of the shock's changes is smooth.
    edges = [x for x in at if peak.held[at[x]].any() and not (x == "own_rho" and p[x] > 0)]
    scales = (x for x in ("sigma", "sigma_spread", "own_sigma") if x in p)
    edges += [x for x in scales if abs(p[x]) < 0.02 * units[at[x].start]]
    lost = [
        _NEEDS[x]
        for x in edges
        if x in _NEEDS and (x != "sigma" or not model.pooled or "sigma_spread" in edges)
    ]
    free = likelihood.pack(dict.fromkeys([*edges, *lost], 1)) == 0
    pressed = free & ~peak.held
    if not _is_peak(information, units, free) and "own_rho" in p and (pressed != free).any():
        free, edges = pressed, [*edges, "own_rho"]
    bread = invert(information * np.outer(free, free))

    names = [str(name) for name in estimates]
    jacobian = slopes_of(lambda x: flatten(_report(model, likelihood, x), names), vector, units)
    standard = reporting.blank(model.data, estimates, jacobian @ bread @ jacobian.T, edges + lost)
    common = None
    if "rho" in p:
        response = jacobian @ bread[:, at["path"]]
        common = response @ factor.precision(float(p["rho"]), len(p["path"])) @ response.T
    by_firm = likelihood.by_firm(vector)[1]
    scores = Scores.of(
        by_firm - by_firm.mean(axis=0),
        bread,
        shares,
        np.broadcast_to(np.eye(len(vector)), shares.shape),
        rows=model.sample.first_rows,
        jacobian=jacobian,
        whole_firms=True,
        standard=standard,
        common=common,
        fixed=_SHARED,
    )
    idata = sandwich(estimates, scores, run.errors, run.rng)
    if "sigma_spread" in p:
        loadings, errors = likelihood.loadings(vector)
        by_group = xr.DataArray(
            np.copysign(1, p["sigma"]) * loadings, {"group": model.coords["group"]}
        )
        idata = with_independent(idata, "loadings", by_group, errors, run.rng)

    converged = peak.finished and _is_peak(information, units, free)
    warnings = [*reporting.boundary_warnings(estimates, edges), *start_up.ratio_warning(idata)]
    if not converged:
        text = (
            "The search did not end at a proper maximum, so neither estimates nor errors can be "
            "trusted. Try loadings='common', dynamic=False or fewer regressors."
        )
        return Outcome(
            idata, {"loglik": peak.value}, [Caution(text, "not_converged"), *warnings], False
        )
    bound, said = approximation_warning(_corrections(likelihood, vector, bread, run.rng))
    statistics = {"loglik": peak.value, "laplace_error_in_se": bound}
    return Outcome(idata, statistics, [*warnings, *said])


def _is_peak(information: np.ndarray, units: np.ndarray, free: np.ndarray) -> bool:
    scaled = (information * np.outer(units, units))[np.ix_(free, free)]
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).min() > 0)


def _corrections(
    likelihood: Marginal, vector: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
) -> Iterator[float]:
    """The simulated error of Laplace's method at draws of the estimates."""
    # The factor's scale trades off against its loading along a curve, so the steps are short.
    draws = vector + 0.1 * rng.multivariate_normal(0 * vector, covariance, 40, "ignore")
    points = (likelihood.arguments(np.clip(each, *likelihood.bounds)) for each in draws)
    return (likelihood.data.shocked.correction(*point, seed=0) / 0.1 for point in points)
