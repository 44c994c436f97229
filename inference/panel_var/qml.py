"""Quasi maximum likelihood (Binder, Hsiao and Pesaran; Blazsek and Escribano, Appendix 2)."""

from dataclasses import replace
from itertools import compress

import numpy as np
import xarray as xr

from ...data_prep.errors import listing, require_count
from ...models.cautions import Caution
from ...models.panel_var.layout import COMMON, SLOPES, Parts
from ...models.panel_var.model import PanelVAR
from ...models.panel_var.objective import MOST_NU, Objective, Peak, climb, whiten
from ..classical import sandwich
from ..classical.covariance import needs_leverage
from ..classical.derivatives import with_leverage
from ..classical.scores import Scores
from ..classical.search import Search, other_peaks, search
from ..estimators import Outcome, Run, estimator
from ..labels import flatten, labels

_SAME_PEAK = 0.01
_FLAT = 1e-4  # a curvature that means a standard error of 100 natural units


@estimator(PanelVAR, "qml", errors="clustered", whole_firms=True)
def qml(model: PanelVAR, run: Run, *, starts: int = 12) -> Outcome:
    """Maximise the likelihood from `starts` points. Stationarity is not imposed."""
    require_count("starts", starts)
    objective = Objective(model)
    peaks = search(
        lambda start: climb(objective, start, tolerance=1e-3),
        objective.starts(starts, run.rng),
        lambda peak: -peak.height,
        _SAME_PEAK,
        "qml: maximising",
        run.progress,
    )
    best = climb(objective, peaks.best.point)

    layout = model.layout
    thetas = objective.theta(best.point + 1e-6 * _both_ways(len(best.point)))
    estimates = layout.dataset(objective.theta(best.point))
    names = [str(name) for name in estimates]
    jacobian = _slopes(flatten(layout.dataset(thetas, ("draw",)), names)).T
    root, _ = whiten(best.curvature, floor=_FLAT / 100)
    by_firm, jacobian = model.likelihood(by_firm=True).by_firm, jacobian @ root
    scores = Scores(
        _slopes(np.array([by_firm(theta) for theta in thetas])).T @ root,
        model.sample.first_rows,
        jacobian,
        whole_firms=True,
        standard=jacobian @ jacobian.T,
    )
    if model.common_shocks:
        scores = _with_industries(scores, objective, best.point, root, run.errors.kind)
    elif needs_leverage(run.errors.kind):
        scores = with_leverage(scores, lambda x: by_firm(objective.theta(best.point + root @ x)))

    warnings = [*_other_peaks(objective, peaks), *_boundary(objective, best)]
    for caution in _shock_boundaries(estimates):
        warnings.append(caution)
        blank = np.where(np.isin(labels(estimates, names), caution.parameters), np.nan, 1)
        scores = replace(scores, standard=scores.standard * np.outer(blank, blank))
    slopes = np.array(labels(estimates, [name for name in SLOPES if name in estimates]))
    loose = slopes[np.sum(root[layout.among(*SLOPES)] ** 2, axis=1) > 1 / _FLAT]
    if len(loose):
        warnings.insert(
            0,
            Caution(
                f"The likelihood is flat in {listing(loose)}: it is not identified.",
                "not_identified",
                *loose,
            ),
        )
    if not best.proper:
        warnings.insert(
            0,
            Caution(
                "The search did not end at a proper maximum, so neither estimates nor errors can "
                "be trusted. With few firms the likelihood may have none: try effects='fixed' or "
                "'nuts'.",
                "not_converged",
            ),
        )
    statistics = {
        "loglik": best.height,
        "n_parameters": len(best.point),
        "starts": starts,
        "starts_agreeing": peaks.agreeing,
    }
    idata = sandwich(estimates, scores, run.errors, run.rng)
    return Outcome(idata, statistics, warnings, best.proper and not len(loose))


def _with_industries(
    scores: Scores, objective: Objective, point: np.ndarray, root: np.ndarray, kind: str
) -> Scores:
    """Allow for the shocks that an industry's firms share.

    Each firm gets an equal part of its industry's leverage. With too few industries to cluster
    by, the variance that the model gives and the firms' scores do not show is added to theirs.
    """
    model, eye = objective.model, np.eye(len(point))
    if model.default_cluster is None:
        sizes, vectors = np.linalg.eigh(eye - scores.influence.T @ scores.influence)
        missed = scores.jacobian @ vectors * np.sqrt(sizes.clip(0))
        scores = replace(scores, common=missed @ missed.T)
    if not needs_leverage(kind):
        return scores
    shares = []
    for industry, firms in enumerate(np.bincount(model.industry)):
        own = Objective(model, model.histories(industry))
        slopes = np.array([own(point + step)[1] for step in 1e-6 * _both_ways(len(point))])
        share = -root.T @ _slopes(slopes) @ root
        shares.append((share + share.T) / 2 / firms)
    right = np.array(shares)[model.industry]
    return replace(scores, left=np.broadcast_to(eye, right.shape), right=right)


def _both_ways(size: int) -> np.ndarray:
    return np.vstack([np.eye(size), -np.eye(size)])


def _slopes(values: np.ndarray) -> np.ndarray:
    """(parameter, ...): central differences of values at `_both_ways`."""
    return np.subtract(*np.split(values, 2)) / 2e-6


def _other_peaks(objective: Objective, peaks: Search[Peak]) -> list[str]:
    def place(peak: Peak, gap: float) -> str:
        root = objective.layout.derived(objective.theta(peak.point))["max_eigenvalue"][1]
        return f"{gap:.2f} lower (largest eigenvalue {root:.2f})"

    return other_peaks((place(*each) for each in peaks.rivals(lambda peak: peak.proper)), 3)


def _boundary(objective: Objective, best: Peak) -> list[str]:
    at = Parts.of(objective.theta(best.point))
    sizes = np.linalg.svd(np.linalg.lstsq(at.shock, at.effect)[0], compute_uv=False)
    if sizes[-1] > 1e-3:
        return []
    return [
        Caution(
            f"The firm effects' covariance is on its boundary: its free part has rank "
            f"{np.sum(sizes > 1e-3)} of {len(sizes)}. Its own errors do not hold there, and the "
            "others take that rank as known.",
            "boundary",
            "omega_a",
        )
    ]


def _shock_boundaries(estimates: xr.Dataset) -> list[Caution]:
    ends = {"nu": estimates["nu"] > 0.999 * MOST_NU} if "nu" in estimates else {}
    faint = 1e-4 * np.sqrt(estimates["omega_e"].to_numpy().diagonal())
    ends |= {name: estimates[name] < faint for name in COMMON[::2] if name in estimates}
    if "common_rho" in estimates:
        ends["common_rho"] = ends["common_sigma"] | (abs(estimates["common_rho"]) > 1 - 1e-6)
    flags = xr.Dataset(ends)
    found = [x for name in ends for x in compress(labels(flags, [name]), flags[name].data.flat)]
    text = (
        f"The estimates of {listing(found, 8)} are on a boundary, so they have no standard errors. "
        "A scale of zero means no common shocks, common_rho at 1 a random walk, and nu at "
        f"{MOST_NU:,} normal shocks. The other errors take this as known, and 'nuts' does not."
    )
    return [Caution(text, "boundary", *found)] if found else []
