"""Quasi maximum likelihood (Binder, Hsiao and Pesaran; Blazsek and Escribano, Appendix 2)."""

import numpy as np

from innobayes.data_prep.progress import progress_bar
from innobayes.errors import EstimationError, OptionError, listing, require_choice, require_count
from innobayes.inference.classical import asymptotic, few_clusters
from innobayes.inference.labels import flatten, labels
from innobayes.inference.panel_var.objective import Objective, Peak, climb, whiten
from innobayes.inference.registry import Outcome, Run, estimator
from innobayes.models.panel_var.layout import SLOPES, Parts
from innobayes.models.panel_var.model import PanelVAR

ERRORS = ("standard", "clustered", "industry")
_SAME_PEAK = 0.01
_FLAT = 1e-4  # a curvature that means a standard error of 100 natural units


@estimator(PanelVAR, "qml")
def qml(model: PanelVAR, run: Run, *, errors: str = "clustered", starts: int = 12) -> Outcome:
    """Maximise the Gaussian likelihood from `starts` points. Stationarity is not imposed.

    `errors` are the sandwich, `"clustered"` by firm or by `"industry"`, or `"standard"` from
    the observed information.
    """
    require_count("starts", starts)
    groups = clusters(model, errors)
    objective, peaks = Objective(model), []
    with progress_bar("qml: maximising", starts, show=run.progress) as advance:
        for start in objective.starts(starts, run.rng):
            peaks.append(climb(objective, start, tolerance=1e-3))
            advance(len(peaks))
    best = climb(objective, max(peaks, key=lambda peak: peak.height).point)
    if not np.isfinite(best.height):
        raise EstimationError("No start has a finite likelihood. Look for extreme values.")

    layout = model.layout
    thetas = objective.theta(best.point + 1e-6 * _both_ways(len(best.point)))
    estimates = layout.dataset(objective.theta(best.point))
    names = [str(name) for name in estimates]
    jacobian = _slopes(flatten(layout.dataset(thetas, ("draw",)), names)).T
    root, _ = whiten(best.curvature, floor=_FLAT / 100)
    influence = jacobian @ root
    if groups is not None:
        by_firm = model.products(compress=False).by_firm
        scores = np.zeros((groups.max() + 1, len(root)))
        np.add.at(scores, groups, _slopes(np.array([by_firm(theta) for theta in thetas])).T)
        influence = influence @ (scores @ root).T

    warnings = [*_other_peaks(objective, peaks, best), *_boundary(objective, best)]
    warnings += few_industries(groups, errors)
    slopes = np.array(labels(estimates, [name for name in SLOPES if name in estimates]))
    loose = slopes[np.sum(root[layout.among(*SLOPES)] ** 2, axis=1) > 1 / _FLAT]
    if len(loose):
        warnings.insert(0, f"The likelihood is flat in {listing(loose)}: it is not identified.")
    if not best.proper:
        warnings.insert(
            0,
            "The search did not end at a proper maximum, so neither estimates nor errors can be "
            "trusted. With few firms the likelihood may have none: try effects='fixed' or 'nuts'.",
        )
    statistics = {
        "loglik": best.height,
        "n_parameters": len(best.point),
        "starts": starts,
        "starts_agreeing": sum(peak.height > best.height - _SAME_PEAK for peak in peaks),
    }
    idata = asymptotic(estimates, influence @ influence.T, run.rng)
    return Outcome(idata, statistics, warnings, best.proper and not len(loose))


def clusters(model: PanelVAR, errors: str) -> np.ndarray | None:
    """(firm,): each firm's cluster, or None for standard errors."""
    require_choice("errors", errors, ERRORS)
    if errors != "industry":
        return np.arange(len(model.sample.firms)) if errors == "clustered" else None
    if model.panel.industry is not None:
        codes = model.sample.frame[model.panel.industry].factorize(use_na_sentinel=False)[0]
        if (groups := codes[model.data.first]).any():
            return np.unique(groups, return_inverse=True)[1]
    raise OptionError("errors='industry' needs a panel with several industries.")


def few_industries(groups: np.ndarray | None, errors: str) -> list[str]:
    """A warning if the industries are too few to cluster by. The model warns of few firms."""
    if groups is None or errors != "industry":
        return []
    return few_clusters(int(groups.max()) + 1, "industries")


def _both_ways(size: int) -> np.ndarray:
    return np.vstack([np.eye(size), -np.eye(size)])


def _slopes(values: np.ndarray) -> np.ndarray:
    """(parameter, ...): central differences of values at `_both_ways`."""
    return np.subtract(*np.split(values, 2)) / 2e-6


def _other_peaks(objective: Objective, peaks: list[Peak], best: Peak) -> list[str]:
    others: dict[str, None] = {}
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        if peak.proper and peak.height <= best.height - _SAME_PEAK:
            root = objective.layout.derived(objective.theta(peak.point))["max_eigenvalue"][1]
            others[f"{best.height - peak.height:.2f} lower (largest eigenvalue {root:.2f})"] = None
    if not others:
        return []
    return [
        "The likelihood has several peaks. The highest found is reported; other starts ended "
        f"{listing(others, 3)}. Standard errors describe the highest peak alone."
    ]


def _boundary(objective: Objective, best: Peak) -> list[str]:
    at = Parts.of(objective.theta(best.point))
    sizes = np.linalg.svd(np.linalg.lstsq(at.shock, at.effect)[0], compute_uv=False)
    if sizes[-1] > 1e-3:
        return []
    return [
        f"The firm effects' covariance is on its boundary: its free part has rank "
        f"{np.sum(sizes > 1e-3)} of {len(sizes)}. Its own errors do not hold there, and the "
        "others take that rank as known."
    ]
