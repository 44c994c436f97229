"""Quasi maximum likelihood (Binder, Hsiao and Pesaran; Blazsek and Escribano, Appendix 2)."""

import numpy as np

from ...data_prep.errors import listing, require_count
from ...models.cautions import Caution
from ...models.panel_var.layout import SLOPES, Parts
from ...models.panel_var.model import PanelVAR
from ..classical import sandwich
from ..classical.covariance import needs_leverage
from ..classical.derivatives import with_leverage
from ..classical.scores import Scores
from ..classical.search import Search, other_peaks, search
from ..estimators import Outcome, Run, estimator
from ..labels import flatten, labels
from .objective import Objective, Peak, climb, whiten

_SAME_PEAK = 0.01
_FLAT = 1e-4  # a curvature that means a standard error of 100 natural units


@estimator(PanelVAR, "qml", errors="clustered", whole_firms=True)
def qml(model: PanelVAR, run: Run, *, starts: int = 12) -> Outcome:
    """Maximise the Gaussian likelihood from `starts` points. Stationarity is not imposed."""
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
    by_firm, jacobian = model.products(compress=False).by_firm, jacobian @ root
    scores = Scores(
        _slopes(np.array([by_firm(theta) for theta in thetas])).T @ root,
        model.sample.first_rows,
        jacobian,
        whole_firms=True,
        standard=jacobian @ jacobian.T,
    )
    if needs_leverage(run.errors.kind):
        scores = with_leverage(scores, lambda x: by_firm(objective.theta(best.point + root @ x)))

    warnings = [*_other_peaks(objective, peaks), *_boundary(objective, best)]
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
