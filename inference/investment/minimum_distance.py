"""The paper's estimator: match the sample autocovariances of z (its Appendix A)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import chi2

from ...data_prep.errors import DataError, listing, require_choice
from ...models.cautions import Caution
from ...models.investment import dynamics
from ...models.investment.model import InvestmentFactorModel
from ..classical.covariance import leave_out, needs_leverage, sums
from ..classical.scores import Scores
from ..estimators import Outcome, Run, estimator
from . import moments
from .search import Minimum, interior, invert, minima, outcome, rivals
from .variants import Variant

_VARIANCES = [0, 4, 7, 9]  # among the moments


@estimator(
    InvestmentFactorModel,
    "minimum-distance",
    errors="clustered",
    whole_firms=True,
    assumes="the model gives the covariances up to `lags`, whatever the shocks' distribution",
)
def minimum_distance(
    model: InvestmentFactorModel,
    run: Run,
    *,
    weights: str = "optimal",
    window: str = "all",
    starts: int = 60,
    fixed: Mapping[str, float] | None = None,
    technology_lags: int | None = None,
) -> Outcome:
    """Minimise the weighted distance between the sample's covariances and the model's.

    `weights` is `"optimal"`, the inverse covariance of the moments; `"diagonal"`, their inverse
    variances; `"equal"`; or `"firm-year"`, the paper's, which are optimal only if each firm-year is
    an independent observation. `window="all"` uses every pair of years at each lag, and
    `"common"`, as the paper does, only the years that have all their lags. Errors are by firm under
    any weights, and `j` is chi-squared: for weights that are not optimal, it is Newey's form.

    `fixed` holds parameters at given values, such as `{"rho": 0.995}`, or `{"sigma_e": 0}` for no
    measurement error. `technology_lags` makes technology a moving average of that order.
    `starts` is the number of starting points.
    """
    variant = Variant.of(model, fixed, technology_lags)
    require_choice("weights", weights, ("optimal", "diagonal", "equal", "firm-year"))
    require_choice("window", window, ("all", "common"))
    by_firm, rows, sizes, warnings = _firm_moments(model, window)
    lag = moments.distinct(model.lags) // 16
    if not (seen := np.isfinite(by_firm).any(axis=0)).all():
        warnings.append(
            Caution(
                f"No firm has two growth rates {listing(np.unique(lag[~seen]))} year(s) apart, so "
                "those covariances are left out.",
                "left_out",
            )
        )
    sample = moments.Moments.of(by_firm[:, seen])
    if weights == "firm-year":
        sample, root = _by_firm_year(model, window, seen)
    whitener = _whitener(by_firm[:, seen], sample, lag[seen])
    if len(whitener) < variant.free.sum():
        raise DataError(f"{len(whitener)} moments are too few for {variant.free.sum()} parameters.")
    if weights != "firm-year":
        root = {
            "optimal": whitener,
            "diagonal": np.diag(1 / sample.errors),
            "equal": np.eye(len(whitener)) / np.sqrt(np.mean(sample.errors**2)),
        }[weights]

    def implied(point: np.ndarray) -> np.ndarray:
        return moments.implied(point, model.gestation, model.lags)[..., seen]

    def searched(free: np.ndarray) -> np.ndarray:
        return implied(variant.whole(free))

    def descend(start: np.ndarray) -> Minimum:
        found = least_squares(
            lambda point: root @ (searched(point) - sample.mean),
            start,
            lambda point: root @ dynamics.jacobian(searched, point)[1],
            method="lm",
            x_scale=variant.units[variant.free],
            ftol=1e-13,
            xtol=1e-13,
            max_nfev=400,
        )
        return Minimum(variant.whole(found.x), 2 * found.cost, found.success)

    found = minima(variant, descend, starts, run)
    fitted, slopes = dynamics.jacobian(implied, found.best.coordinates)
    slopes = slopes[:, interior(variant, found.best.coordinates)]
    weighted = root @ slopes
    pulls, bread = sample.influence @ root.T, invert(weighted.T @ weighted)
    scores = Scores.of(pulls @ weighted, bread, rows=rows, whole_firms=True)
    if weights == "optimal":
        fuller = _with_own_weights(scores, pulls, weighted, root @ (sample.mean - fitted))
        if needs_leverage(run.errors.kind):
            scores = fuller
        else:
            warnings += _too_small(scores, fuller)

    # The part of the standardised misfit that no small change of the parameters removes.
    misfit, directions = whitener @ (sample.mean - fitted), whitener @ slopes
    j = np.sum((misfit - directions @ np.linalg.lstsq(directions, misfit)[0]) ** 2)
    df = len(fitted) - int(variant.free.sum())
    statistics = {**sizes, "j": j, "df": df, "p_j": chi2.sf(j, df), "n_moments": len(fitted)}
    if weights == "firm-year":
        statistics["criterion"] = found.best.loss
    if statistics["p_j"] < 0.01:
        warnings.append(
            Caution(
                f"J rejects the model ({j:.1f} on {df} degrees of freedom), so the estimates "
                "depend on the weights. covariance_fit shows which covariances it misses.",
                "rejected",
            )
        )
    if weights != "equal":
        warnings += _shrinkage(sample, fitted, weights)
    if weights in ("optimal", "firm-year"):
        warnings += rivals(found, 4, "J", model.gestation)
    return outcome(variant, found, scores, statistics, warnings, run)


def _with_own_weights(
    scores: Scores, pulls: np.ndarray, slopes: np.ndarray, misfit: np.ndarray
) -> Scores:
    """Scores by which a firm that is left out also leaves the optimal weights.

    The arrays are standardised by those weights: each firm's pull on the moments, their slopes in
    the parameters, and their misfit. The update of the weights is Sherman and Morrison's.
    """
    left_over = (1 - np.sum(pulls**2, axis=1)).clip(1e-6)[:, None]
    return replace(
        scores,
        influence=scores.influence * (1 - pulls @ misfit)[:, None] / left_over,
        left=-(scores.influence / left_over)[:, None],
        right=(pulls @ slopes)[:, None],
    )


def _too_small(scores: Scores, fuller: Scores) -> list[str]:
    """The usual errors take the optimal weights as known, though a few firms may set them."""
    if not np.isfinite(fuller.influence).all():
        return []
    moves = leave_out(fuller, np.arange(len(scores.rows)))
    ratio = np.median(np.linalg.norm(moves, axis=0) / np.linalg.norm(scores.influence, axis=0))
    text = (
        "These errors are too small, because they ignore that the optimal weights are estimated. "
        f"The jackknife's allow for that, and are typically {ratio:.1f} times as large. Report "
        "summary(errors='jackknife')."
    )
    return [Caution(text, "narrow")] * bool(ratio > 1.3)


def _firm_moments(
    model: InvestmentFactorModel, window: str
) -> tuple[np.ndarray, np.ndarray, dict[str, int], list[str]]:
    """(firm, moment), the firms' first rows, the sample's size if it differs, and what is lost."""
    grid = model.sample.grid(model.z)
    if window == "all":
        return moments.firm_moments(grid, model.lags), model.sample.first_rows, {}, []
    now = moments.common_window(grid, model.lags)
    if not (used := now.any(axis=1)).any():
        raise DataError(
            f"No firm has a window without gaps of {model.lags + 1} years. Lower lags, or use "
            "window='all'."
        )
    note = Caution(
        f"The common window leaves out {np.sum(~used):,} firm(s) without {model.lags + 1} "
        "consecutive years. window='all' uses them.",
        "left_out",
    )
    sizes = {"n_obs": int(now.sum()), "n_firms": int(used.sum())}
    by_firm = moments.firm_moments(grid, model.lags, now)[used]
    return by_firm, model.sample.first_rows[used], sizes, [] if used.all() else [note]


def _by_firm_year(
    model: InvestmentFactorModel, window: str, seen: np.ndarray
) -> tuple[moments.Moments, np.ndarray]:
    """Means over firm-years, with each firm's influence, and the root of Appendix A's weights."""
    grid = model.sample.grid(model.z)
    now = (
        moments.common_window(grid, model.lags) if window == "common" else np.isfinite(grid[..., 0])
    )
    firm, year = np.nonzero(now)
    earlier = np.pad(grid, ((0, 0), (model.lags, 0), (0, 0)), constant_values=np.nan)
    lagged = earlier[firm[:, None], year[:, None] + np.arange(model.lags, -1, -1)]
    products = (grid[firm, year][:, None, :, None] * lagged[:, :, None]).reshape(len(firm), -1)
    products = products[:, moments.distinct(model.lags)[seen]]
    by_row = moments.Moments.of(products)
    by_firm = sums(by_row.influence, np.unique(firm, return_inverse=True)[1])
    return replace(by_row, influence=by_firm), _whitener(
        products, by_row, moments.distinct(model.lags)[seen] // 16
    )


def _whitener(by_firm: np.ndarray, sample: moments.Moments, lags: np.ndarray) -> np.ndarray:
    """A matrix that turns the errors of moments at `lags` into independent unit ones."""
    remedy = "Lower lags, or use 'qml' or 'nuts', which need no covariance of the moments."
    firms, count = by_firm.shape
    if not lags.any():
        raise DataError("No covariance at a lag is observed. Raise lags, or use 'qml' or 'nuts'.")
    for lag in np.unique(lags):
        later = by_firm[:, lags >= lag]
        if (having := np.isfinite(later).any(axis=1).sum()) <= later.shape[1]:
            where = f" at lags of {lag} or more" if lag else ""
            raise DataError(
                f"There are {later.shape[1]} moments{where}, but only {having} firms have "
                f"them. Minimum distance needs more firms than moments. {remedy}"
            )
    values, vectors = np.linalg.eigh(np.corrcoef(sample.influence, rowvar=False))
    if not values[0] > 1e-12:
        raise DataError(
            f"The covariance of the {count} moments across {firms} firms is singular: firms are "
            f"repeated, or a few outliers dwarf the rest. {remedy}"
        )
    return (vectors / np.sqrt(values)).T / sample.errors


def _shrinkage(sample: moments.Moments, fitted: np.ndarray, weights: str) -> list[str]:
    cases = [
        f"{name} {fitted[at]:.3g} against {sample.mean[at]:.3g}"
        for name, at in zip(dynamics.VARIABLES, _VARIANCES, strict=True)
        if fitted[at] < min(0.9 * sample.mean[at], sample.mean[at] - 2 * sample.errors[at])
    ]
    warning = Caution(
        f"{'Diagonal' if weights == 'diagonal' else 'Optimal'} weights bias variances down, since "
        "large moments also get large errors. Fitted variances are well below the observed: "
        f"{'; '.join(cases)}. Compare with weights='equal'.",
        "bias",
    )
    return [warning] if cases else []
