"""Maximum simulated likelihood for all firms jointly (Blazsek and Escribano, Appendix 1)."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np
import xarray as xr
from scipy import sparse

from ...data_prep.errors import EstimationError, listing, require_count
from ...data_prep.progress import progress_bar
from ...models.cautions import Caution
from ...models.patents import factor
from ...models.patents.data import CountData
from ...models.patents.likelihood import density_slopes
from ...models.patents.model import LatentFactorPoisson
from ...models.patents.values import integrated
from ..classical.draws import sandwich, with_independent
from ..classical.errors import Errors
from ..classical.search import Search, other_peaks
from ..estimators import Outcome, Run, estimator
from ..labels import labels
from . import eis, marginal, reporting, start_up
from .absorption import loading_warnings
from .firm_scores import firm_scores
from .memory import require_room
from .objective import Objective, Point
from .optimise import Optimum, inverse_hessian, maximise
from .starts import starting_points

_WORTH_FINISHING = 30  # log points below the best, after a first few iterations
_MOST_JOINT = 1000  # firms whose effects are drawn with their covariance
_REPLICATIONS = 20


@estimator(LatentFactorPoisson, "msl", errors="jackknife")
def msl(model: LatentFactorPoisson, run: Run, *, paths: int = 50, rounds: int = 5) -> Outcome:
    """Integrate the factor out with `paths` importance draws, refined in `rounds` regressions.

    The choice of `errors` applies to beta, kappa0, kappa1 and alpha. The factor's parameters are
    common to all firms, so theirs are always the model's own. With own shocks or pooled effects,
    Laplace's method takes the place of the draws.
    """
    require_count("paths", paths, least=10)
    require_count("rounds", rounds, least=3)
    model.require_whole_counts()
    require_room(model, "msl")
    usable = model.estimable(year_effects=False)
    if integrated(model.priors):
        outcome = marginal.maximum_likelihood(usable, run, year_effects=False)
    else:
        outcome = _simulated(usable, run, paths, rounds)
    return reporting.with_losses(outcome, model, usable)


def _simulated(model: LatentFactorPoisson, run: Run, paths: int, rounds: int) -> Outcome:
    data = start_up.delayed(model.data) if model.dynamic else model.data
    noise = eis.common_random_numbers(paths, len(data.years), run.rng)
    tied = _single_year_groups(data) >= 0
    objective = Objective(data, model.dynamic, model.family == "negbin", tied, noise, rounds)
    starts = list(starting_points(objective))
    with progress_bar("msl: maximising", 2 * len(starts) + 2, show=run.progress) as advance:
        steps = count(1)
        trials = _search(objective, starts, lambda: advance(next(steps)))
        optimum = _settle_loadings(replace(trials.best, objective=objective))
        advance(next(steps))
        outcome = _conclude(model, optimum, run.errors, run.rng)

    if optimum.objective.tied.any():
        outcome.idata["tied"] = xr.Dataset(
            {"loadings": ("group", optimum.objective.tied)}, {"group": model.coords["group"]}
        )
    counts = {"starts": len(starts), "starts_agreeing": trials.agreeing}
    statistics = {**outcome.statistics, **counts}
    warnings = [*outcome.warnings, *_other_maxima(trials), *_tied_warning(model, optimum)]
    warnings += trials.doubts("Compare with 'nuts'.")
    return replace(outcome, statistics=statistics, warnings=warnings)


def _search(objective: Objective, starts: list[Point], tick: Callable[[], None]) -> Search[Optimum]:
    """Climb from every start with a few paths, and finish the climbs that look promising."""
    half = objective.noise[:5]
    rough = replace(objective, noise=np.concatenate([half, -half]), rounds=3)
    trials = []
    for start in starts:
        trials.append(maximise(rough, rough.pack(start), gain_left=1e-3, restarts=2))
        tick()
    for number in np.argsort([-trial.loglik for trial in trials]):
        trial = trials[number]
        behind = max(other.loglik for other in trials) - trial.loglik
        if not trial.finished and behind < _WORTH_FINISHING:
            trials[number] = maximise(rough, trial.vector, gain_left=1e-3, restarts=6)
        tick()
    return Search.of(trials, lambda trial: -trial.loglik, same=0.1)


def _single_year_groups(data: CountData) -> np.ndarray:
    """(group,): the only year in which a group patents, or -1 if there are several."""
    active = np.zeros((len(data.group_labels), len(data.years)), dtype=bool)
    np.logical_or.at(active, data.groups, data.counts > 0)
    single = active.sum(axis=1) == 1
    if single.all() and len(single) > 1:
        raise EstimationError(
            "Every firm or industry patents in one year only, so their loadings have no finite "
            "estimates. Use loadings='common'."
        )
    return np.where(single & (len(single) > 1), active.argmax(axis=1), -1)


def _unbounded(data: CountData, path: np.ndarray) -> np.ndarray:
    """(group,): whether every member patents only in its highest, or only in its lowest, year."""
    result = np.zeros(len(data.group_labels), dtype=bool)
    for sign in (1, -1):
        extreme = np.where(data.observed, sign * path, -np.inf).argmax(axis=1)
        elsewhere = data.totals - data.counts[np.arange(len(extreme)), extreme]
        result |= np.bincount(data.groups, elsewhere) == 0
    return result & (len(result) > 1)


def _settle_loadings(optimum: Optimum) -> Optimum:
    """Free every loading that has a finite estimate, which depends on the factor's path."""
    tied = np.zeros_like(optimum.objective.tied)
    for attempt in range(20):
        objective = optimum.objective
        unbounded = _unbounded(objective.data, objective.linearise(optimum.vector).path)
        if attempt and not (unbounded & ~tied).any():
            break
        tied = tied | unbounded
        point = objective.unpack(optimum.vector)
        if point.loadings.mean() < 0:
            point = replace(point, loadings=-point.loadings)
        objective = replace(objective, tied=tied)
        optimum = maximise(objective, objective.pack(point))
    vector = optimum.vector.copy()
    loadings = vector[optimum.objective.at["loadings"]]
    loadings *= np.copysign(1, loadings.mean())
    return replace(optimum, vector=vector)


def _conclude(
    model: LatentFactorPoisson, optimum: Optimum, errors: Errors, rng: np.random.Generator
) -> Outcome:
    objective, vector, data = optimum.objective, optimum.vector, model.data
    estimates, jacobian, apart = _report(model, objective, vector)
    headline = len(labels(estimates, [name for name in model.parameters if name in estimates]))
    inverse, is_maximum = inverse_hessian(optimum, jacobian[:headline].T)
    influence = inverse.times(jacobian.T).T
    covariance = influence @ jacobian.T
    local = objective.linearise(vector)
    spread = np.sqrt(np.diag(covariance)[:headline]) + 1e-12

    # Other random numbers give the value's error, and one Newton step gives the estimates'.
    values, gradients = zip(
        *(objective.with_noise(rng)(vector) for _ in range(_REPLICATIONS)), strict=True
    )
    loglik_error = np.std(values, ddof=1)
    estimate_error = (np.std(gradients @ influence[:headline].T, axis=0, ddof=1) / spread).max()

    log_mean = np.zeros(data.counts.shape)
    log_mean[data.observed] = local.log_mean
    alpha = objective.unpack(vector).alpha
    # The fitted path uses up degrees of freedom too: nearly one a year where firms are many.
    prior = factor.precision(float(estimates["rho"]), len(data.years))
    curvature = np.diag(objective.cells(objective.unpack(vector)).slopes(local.path)[1])
    free = len(vector) + int(np.trace(np.linalg.solve(prior + curvature, curvature)))
    statistics, warnings = reporting.assess(data, data.observed, log_mean, alpha, free, errors.kind)
    edges, point = reporting.at_boundary(estimates), objective.unpack(vector)
    if model.pooled:
        weights = density_slopes(data.counts, log_mean, alpha)[1] * data.observed
        warnings += loading_warnings(data, point.kappa1, point.loadings, local.path, weights)
    elif "sigma" not in edges:
        # The likelihood is even in a lone loading, so the search only creeps toward zero.
        at = labels(estimates, map(str, estimates)).index("sigma")
        edges += ["sigma"] * bool(estimates["sigma"] < 0.01 * spread[at])
    covariance = reporting.blank(data, estimates, covariance, edges)
    warnings += reporting.boundary_warnings(estimates, edges)
    scores = firm_scores(model, optimum, local, estimates, jacobian, influence, covariance)
    idata = sandwich(estimates, scores, errors, rng)
    for name, (values, slopes) in apart.items():
        variances = inverse.variances(slopes)
        if name == "loadings":
            variances[objective.tied] = objective.averaging @ inverse.times(objective.averaging)
        idata = with_independent(idata, name, values, np.sqrt(variances), rng)
    warnings += start_up.ratio_warning(idata)
    if loglik_error > 0.1 or estimate_error > 0.1:
        warnings.append(
            Caution(
                f"Simulation error is {loglik_error:.2f} in the log-likelihood and up to "
                f"{estimate_error:.2f} standard errors in the estimates. Raise paths.",
                "simulation_error",
            )
        )
    gradient = objective(vector)[1]
    converged = (
        is_maximum and gradient @ inverse.times(gradient) < 1e-3 and np.isfinite(optimum.loglik)
    )
    if not converged:
        warnings.insert(
            0,
            Caution(
                "The search did not end at a proper maximum, so neither estimates nor errors can "
                "be trusted. Try fewer loadings (loadings='common') or dynamic=False.",
                "not_converged",
            ),
        )
    statistics = {
        "loglik": optimum.loglik,
        "simulation_error": loglik_error,
        "simulation_error_in_se": estimate_error,
        **statistics,
    }
    return Outcome(idata, statistics, warnings, converged)


def _report(
    model: LatentFactorPoisson, objective: Objective, vector: np.ndarray
) -> tuple[xr.Dataset, np.ndarray, dict[str, tuple[xr.DataArray, sparse.csr_array]]]:
    """The reported quantities, and their derivatives in the vector, (element, parameter).

    Variables by firm that are too long for a joint covariance come last and apart, each with its
    own derivatives. There a tied loading has none.
    """
    point, data, at = objective.unpack(vector), model.data, objective.at
    own, terms = sparse.diags_array(objective.chain(vector)).tocsr(), len(data.terms)
    beta, d_beta = point.coefficients[:terms], own[:terms]
    level = data.starting_level(beta, point.kappa1)
    d_level = sparse.csr_array(data.first_regressors) @ d_beta
    kappa0, d_kappa0, mu, d_start = 0.0, own[:0], point.effects - level, 0 * d_level
    if model.dynamic:
        product, first = point.coefficients[-1], data.impulses[:, -1, -1]
        slopes = own[[terms]].toarray()[0], own[at["kappa1"]].toarray()
        kappa0, slope = start_up.kappa0(product, point.kappa1, *slopes)
        d_kappa0, mu = sparse.csr_array(slope), mu - kappa0 * first
        d_level += sparse.csr_array(level[:, None]) @ own[at["kappa1"]]
        d_start = sparse.csr_array(first[:, None]) @ d_kappa0
    d_mu = own[at["effects"]] - d_level / (1 - point.kappa1) - d_start
    free = sparse.eye_array(len(objective.tied), format="csr")[:, ~objective.tied]
    d_loadings = (free @ own[at["loadings"]])[: len(objective.tied) * model.pooled]
    parts = {
        "beta": ("term", beta, d_beta),
        "kappa0": ((), kappa0, d_kappa0),
        "kappa1": ((), point.kappa1, own[at["kappa1"]]),
        "rho": ((), point.rho, own[at["rho"]]),
        "sigma": ((), point.loadings.mean(), sparse.csr_array(objective.averaging[None])),
        "alpha": ((), point.alpha, own[at["alpha"]]),
        "loadings": ("group", point.loadings, d_loadings),
        "mu": ("firm", mu, d_mu),
    }
    parts = {name: part for name, part in parts.items() if part[2].shape[0]}
    estimates = xr.Dataset({name: part[:2] for name, part in parts.items()})
    coords = {dim: values for dim, values in model.coords.items() if dim in estimates.dims}
    estimates = estimates.assign_coords(coords)
    long: list[str] = [
        name for name in ("loadings", "mu") if name in parts and len(parts[name][1]) > _MOST_JOINT
    ]
    apart = {name: (estimates[name], parts.pop(name)[2]) for name in long}
    rows = {name: part[2].toarray() for name, part in parts.items()}
    if "loadings" in rows:
        rows["loadings"][objective.tied] = objective.averaging
    return estimates[list(rows)], np.vstack(list(rows.values())), apart


def _other_maxima(trials: Search[Optimum]) -> list[str]:
    dynamic = trials.best.objective.dynamic
    places = (
        f"{gap:.1f} lower"
        + f" at kappa1 = {end.objective.unpack(end.vector).kappa1:z.2f}" * dynamic
        for end, gap in trials.rivals(lambda end: end.finished)
    )
    return other_peaks(places, 5, *["kappa1"] * dynamic)


def _tied_warning(model: LatentFactorPoisson, optimum: Optimum) -> list[str]:
    tied = model.data.group_labels[optimum.objective.tied]
    if not len(tied):
        return []
    return [
        Caution(
            f"{len(tied):,} {model.loadings} loading(s) have no finite estimate, because all the "
            "patents fall in the factor's highest or lowest year. They were given the mean "
            f"loading: {listing(tied, 10)}. The fit's idata['tied'] marks them all.",
            "boundary",
            "loadings",
        )
    ]
