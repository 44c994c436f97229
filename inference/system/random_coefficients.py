"""The paper's estimators: each group's own 2SLS, then generalised least squares on them all."""

from dataclasses import replace

import numpy as np

from ...data_prep.errors import EstimationError, listing, require_choice
from ...data_prep.progress import progress_bar
from ...models.cautions import Caution
from ...models.system import strength
from ...models.system.model import RandomCoefficientSystem
from ...models.system.moments import Moments, Solution, smallest_eigenvalue, solve
from ...models.system.own import OwnRegressions, absorbed, describe, expected_own, own_regressions
from ...models.system.system import System, independent, span
from ..classical.covariance import covariance
from ..classical.errors import BY_ROW
from ..classical.resampling import jackknife
from ..estimators import Outcome, Run, estimator
from . import reporting, specification
from .centring import comparable

_FEWEST_FOR_JACKKNIFE = 5
_OWN = "each group's own 2SLS is unbiased, and that their sample covariance is Delta"


def _default_errors(model: RandomCoefficientSystem) -> str:
    """The jackknife, unless there are too few groups for it or one cannot be left out."""
    system = model.filtered
    if len(system.groups) == 1:
        return "jackknife"
    obstacles = own_regressions(Moments.of(system)).obstacles
    usable = np.array([name not in obstacles for name in system.groups])
    if usable.sum() < _FEWEST_FOR_JACKKNIFE:
        return "clustered"
    others = (usable & (np.arange(len(usable)) != at) for at in np.flatnonzero(usable))
    return "clustered" if any(_inestimable(system.with_groups(x)) for x in others) else "jackknife"


@estimator(RandomCoefficientSystem, "rcm2sls", errors=_default_errors, assumes=_OWN)
def rcm2sls(
    model: RandomCoefficientSystem,
    run: Run,
    *,
    delta: str = "sample",
    df_correction: bool = False,
) -> Outcome:
    """Equation 13: each equation on its own.

    `delta="sample"` is the covariance of the groups' own estimates (equation 14). `"swamy"`
    subtracts their sampling noise, where the result stays positive semidefinite.
    `df_correction` divides by a group's rows less its regressors. `errors="clustered"` clusters
    by firm, and `"jackknife"` repeats the whole estimator without each group in turn.
    """
    return _estimate(model, run, delta, df_correction, joint=False)


@estimator(RandomCoefficientSystem, "rcm3sls", errors=_default_errors, assumes=_OWN)
def rcm3sls(
    model: RandomCoefficientSystem,
    run: Run,
    *,
    delta: str = "sample",
    df_correction: bool = False,
) -> Outcome:
    """Equation 19: all equations together. `delta` and `df_correction` are as for `rcm2sls`."""
    return _estimate(model, run, delta, df_correction, joint=True)


def _estimate(
    model: RandomCoefficientSystem, run: Run, kind: str, df_correction: bool, *, joint: bool
) -> Outcome:
    model.require_simultaneous()
    require_choice("delta", kind, ("sample", "swamy"))
    require_choice("df_correction", df_correction, (True, False))
    whole, errors = model.filtered, run.errors.kind
    moments, own, warnings = _usable_groups(whole, df_correction)
    system = moments.system
    noise = moments.noise(own.sigma)
    delta, notes = _delta(system, own.beta, own.covariance(noise), own.influence, kind, joint)
    notes += _singular(system, joint, errors)
    solution = solve(moments, own.sigma, delta, joint=joint)
    group_beta = solution.beta[system.random] + solution.deviations
    residuals = system.residuals(system.by_group(solution.beta, group_beta))
    scores = reporting.row_scores(moments, solution, residuals, model.sample)
    by_group = run.errors.cluster in ((), (model.panel.industry,)) and len(whole.groups) > 1
    clustered = errors not in BY_ROW and not (errors == "jackknife" and by_group)
    if errors == "jackknife" and by_group:
        replicates = _without_each_group(moments, own, kind, joint, run)
        words = f"jackknife by {model.panel.industry} ({len(replicates)} clusters)"
        found = jackknife(replicates, words, len(replicates))
        notes += [
            Caution(
                f"{text} This concerns the groups' coefficients and the tests, not the jackknifed "
                "beta.",
                "dependent_rows",
            )
            for text in strength.dependent_rows(system, residuals)
        ]
    else:
        found = covariance(scores, run.errors)
        notes += [] if clustered else strength.dependent_rows(system, residuals)
    noise = reporting.clustered_noise(moments, residuals) if clustered else noise
    if len(whole.groups) > 1:  # Its jackknife estimates Delta afresh, which no scores can.
        scores = replace(scores, left=None, right=None)

    others: dict[str, tuple[np.ndarray, np.ndarray | None]] = {"Sigma": (own.sigma, None)}
    if system.random.any():
        centre = np.linalg.inv(system.uncentre)
        others |= {
            "Delta": (delta, None),
            "spread": (np.sqrt(np.diag(centre @ delta @ centre.T).clip(0)), None),
            "group_beta": (
                group_beta,
                _group_errors(moments, solution, delta, noise, found.matrix),
            ),
        }
    others |= reporting.total_effects(system, solution.beta, found.matrix)
    others |= reporting.persistence(model)
    plain = own_regressions(moments).sigma if df_correction else own.sigma
    robust = system.residuals(own.beta) if clustered and len(system.groups) == 1 else None
    tests = specification.instrument_tests(moments, plain, robust)
    table, statistics, failed = specification.digest(
        tests + specification.equality_tests(moments, own)
    )
    at_mean = np.tile(solution.beta, (len(system.groups), 1))
    rows = model.system.rows[np.isin(whole.groups, system.groups)].sum()
    sizes = {"n_obs": int(rows), "n_firms": len(np.unique(system.firm))}
    statistics = {**sizes, "n_groups": len(system.groups), **statistics}
    statistics |= reporting.adjusted_r2(system, system.residuals(at_mean))
    idata = reporting.results(system, solution.beta, found, scores, others, table, run.rng)
    return Outcome(idata, statistics, [*warnings, *failed, *notes])


def _usable_groups(whole: System, df_correction: bool) -> tuple[Moments, OwnRegressions, list[str]]:
    """The groups that have a regression of their own, and a warning that names the others."""
    moments = Moments.of(whole)
    own = own_regressions(moments, df_correction)
    if not own.obstacles:
        return moments, own, []
    keep = np.array([name not in own.obstacles for name in whole.groups])
    cause = f"No regression of its own exists for {describe(own.obstacles)}."
    remedy = "Merge groups, narrow random, or use 'nuts', which needs no such regression."
    if keep.sum() < 1 + whole.random.any():
        raise EstimationError(f"{cause} Too few groups are left to compare. {remedy}")
    system = whole.with_groups(keep)
    if lost := _inestimable(system):
        raise EstimationError(f"{cause} The other groups cannot estimate {lost}. {remedy}")
    moments = Moments.of(system)
    note = Caution(
        f"{cause} Those {whole.rows[~keep].sum():,} row(s) are left out of this fit. {remedy}",
        "left_out",
    )
    return moments, own_regressions(moments, df_correction), [note]


def _delta(
    system: System,
    own: np.ndarray,
    noise: np.ndarray,
    influence: np.ndarray,
    kind: str,
    joint: bool,
) -> tuple[np.ndarray, list[str]]:
    """Delta from the groups' own estimates and their covariances, with warnings."""
    if not system.random.any():
        return np.zeros((0, 0)), []
    pick = comparable(system, influence)
    # Intercepts at the means, or the next step would depend on where the regressors' zeros lie.
    deviations = np.linalg.solve(system.uncentre, pick @ own.T).T
    groups = len(system.groups)
    mean_noise = pick @ noise.mean(axis=0) @ pick.T
    # A group's own intercept includes the effect of the regressors that are constant within it.
    for at, design in enumerate(expected_own(system).transpose(1, 0, 2)):
        basis = span(design[:, design.any(axis=0)])
        if basis.shape[1] >= groups:
            raise EstimationError(
                f"{groups} groups cannot tell a random intercept from the effect of "
                f"{listing(system.terms[absorbed(system)[at]])}, constant within groups. "
                "Leave Intercept out of random, or remove that regressor."
            )
        deviations[:, at] -= basis @ (basis.T @ deviations[:, at])
        deviations[:, at] /= np.sqrt(groups - basis.shape[1])
    deviations = deviations @ system.uncentre.T
    delta = deviations.T @ deviations
    notes: list[str] = []

    if kind == "swamy":
        delta, refused = _less_noise(delta, mean_noise, _blocks(system, joint))
        if refused:
            notes.append(
                Caution(
                    "Subtracting sampling noise from Delta gives negative variances for "
                    f"{listing(refused)}, so the sample covariance is used, which overstates "
                    "Delta.",
                    "bias",
                    "Delta",
                )
            )
    return delta, notes


def _blocks(system: System, joint: bool) -> dict[str, np.ndarray]:
    """Masks of the random coefficients whose covariances the estimator uses together."""
    members = system.members[:, system.random]
    if joint:
        return {"the system": members.any(axis=0)}
    return {name: x for name, x in zip(system.equations, members, strict=True) if x.any()}


def _singular(system: System, joint: bool, errors: str) -> list[str]:
    groups = len(system.groups)
    widest = max((int(block.sum()) for block in _blocks(system, joint).values()), default=0)
    if widest < groups:
        return []
    harm = "the estimates are noisy. Narrow random"
    if errors != "jackknife":
        harm = "its intervals can be far too narrow. Use errors='jackknife', narrow random"
    return [
        Caution(
            f"{groups} groups cannot fill a {widest}-by-{widest} Delta: its estimate is singular, "
            f"of rank {groups - 1} at most. The fit takes the other combinations of coefficients "
            f"as equal in all groups, so {harm}, or use 'nuts'.",
            "singular",
            "Delta",
        )
    ]


def _without_each_group(
    moments: Moments, own: OwnRegressions, kind: str, joint: bool, run: Run
) -> np.ndarray:
    """(group, coefficient): `beta` without each group, with Delta estimated afresh."""
    system, estimates = moments.system, []
    groups = len(system.groups)
    if groups < _FEWEST_FOR_JACKKNIFE:
        raise EstimationError(
            f"errors='jackknife' needs at least {_FEWEST_FOR_JACKKNIFE} groups, not {groups}."
        )
    noise = own.covariance(moments.noise(own.sigma))
    with progress_bar("jackknife", groups, show=run.progress) as advance:
        for at, name in enumerate(system.groups):
            keep = np.arange(groups) != at
            others = moments.with_groups(keep)
            rest = others.system
            if lost := _inestimable(rest):
                raise EstimationError(
                    f"Only the group {name} identifies {lost}, so the jackknife cannot leave it "
                    "out. Use errors='clustered'."
                )
            delta = _delta(rest, own.beta[keep], noise[keep], own.influence[keep], kind, joint)[0]
            estimates.append(solve(others, own.sigma[keep], delta, joint=joint).beta)
            advance(at + 1)
    return np.array(estimates)


def _inestimable(system: System) -> str:
    """The terms that are collinear in what is left of a system, for a message."""
    lost = (
        system.terms[members][~independent(system.root[:, system.column[members]])]
        for members in system.members
    )
    return listing(dict.fromkeys(np.concatenate(list(lost))))


def _less_noise(
    sample: np.ndarray, noise: np.ndarray, blocks: dict[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """Swamy's correction, block by block, and the blocks that it would leave indefinite."""
    scale = np.sqrt(np.diag(sample + noise))
    if smallest_eigenvalue(sample - noise, scale) >= 0:
        return sample - noise, []
    # Rescaling each block, and not only replacing it, keeps the whole matrix semidefinite.
    rescale, refused = np.eye(len(sample)), []
    for name, block in blocks.items():
        part = np.ix_(block, block)
        if smallest_eigenvalue((sample - noise)[part], scale[block]) <= 0:
            refused.append(name)
        else:
            before, after = (np.linalg.cholesky(x[part]) for x in (sample, sample - noise))
            rescale[part] = after @ np.linalg.inv(before)
    return rescale @ sample @ rescale.T, refused


def _group_errors(
    moments: Moments,
    solution: Solution,
    delta: np.ndarray,
    noise: np.ndarray,
    covariance: np.ndarray,
) -> np.ndarray:
    """(group, random): the shrunken coefficients' prediction errors, taking Delta as known."""
    random, gain = moments.system.random, solution.gain
    through_beta = np.eye(len(random))[random] - gain @ moments.design
    missed, shared = through_beta[..., random], through_beta @ solution.influence
    # A group's own u and errors reach its prediction directly, and also through beta.
    cross = shared @ (noise @ gain.mT - moments.design[..., random] @ delta @ missed.mT)
    variance = (
        missed @ delta @ missed.mT
        + gain @ noise @ gain.mT
        + through_beta @ covariance @ through_beta.mT
        + 2 * cross
    )
    return np.sqrt(np.diagonal(variance, axis1=1, axis2=2).clip(0))
