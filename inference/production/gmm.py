"""Difference GMM (Arellano and Bond) and system GMM (Blundell and Bond)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import norm

from ...data_prep.errors import DataError, OptionError, listing, require_choice
from ...models.cautions import Caution
from ...models.production.data import estimable, independent, lagged
from ...models.production.model import ProductionFunction
from ..classical.covariance import needs_leverage
from ..classical.scores import Scores
from ..estimators import Outcome, Run, estimator
from ..memory import require_memory
from . import moments, reporting
from .common_factor import dynamic_form, restriction
from .design import USUAL_LAGS, design_of, first_lag
from .identification import underidentification
from .instruments import WEIGHTS, Design, Equations, arrange

MAX_INSTRUMENTS = 8_000
_PAST = "earlier inputs are unrelated to this year's shock, however the inputs are chosen"
_LEVELS = ", and that the inputs' growth is unrelated to the firm effect"
_FEWER = "Shorten instrument_lags, or pass collapse=True."
_ZERO_FILLED = Caution(
    "Instruments that a firm lacks count as zero, as in other software, so the estimates change "
    "with the units inside a log. centre_instruments=True ends that.",
    "units",
)


@dataclass(frozen=True)
class _Estimate:
    coefficients: np.ndarray
    covariance: np.ndarray
    scores: Scores
    statistics: dict[str, float]
    warnings: list[str]


def _register(method: str, system: bool) -> None:
    @estimator(
        ProductionFunction,
        method,
        errors="clustered",
        whole_firms=True,
        effects=reporting.effects("firm"),
        assumes=_PAST + _LEVELS * system,
    )
    def gmm(
        model: ProductionFunction,
        run: Run,
        *,
        instrument_lags: Sequence[int | None]
        | Mapping[str, Sequence[int | None] | None] = USUAL_LAGS,
        steps: int = 1,
        collapse: bool = False,
        weights: str = "full",
        common_factor: bool = False,
        centre_instruments: bool = False,
        instruments: Sequence[str] = (),
        transformation: str = "difference",
        group_tests: bool = False,
        identification_tests: bool = False,
    ) -> Outcome:
        """Instrument each endogenous variable by its own past.

        Parameters
        ----------
        instrument_lags
            The first and last lag of the levels, the last `None` for all. It may also map
            variables, in the formula or not, to their own lags.
        steps
            1, or 2 for efficient weights with Windmeijer's corrected errors.
        collapse
            Whether to keep one instrument for each lag, and not for each lag and year.
        weights
            The first step's weights.
        common_factor
            Whether productivity is an AR(1). The fit then reports the static `beta` and `rho`.
        centre_instruments
            Whether to free an unbalanced panel's estimates from the data's units.
        instruments
            Outside instruments, which get a single column each.
        transformation
            `"difference"`, or `"orthogonal"` for forward orthogonal deviations.
        group_tests
            Whether to add the difference in Hansen's statistic for each variable's instruments.
        identification_tests
            Whether to add tests of underidentification, overall and for each regressor.
        """
        require_choice("steps", steps, (1, 2))
        require_choice("weights", weights, WEIGHTS)
        require_choice("collapse", collapse, (True, False))
        require_choice("common_factor", common_factor, (True, False))
        require_choice("centre_instruments", centre_instruments, (True, False))
        data = model.data
        dynamic = bool(common_factor or data.own_lags.any())
        require_choice("transformation", transformation, ("difference", "orthogonal"))
        require_choice("group_tests", group_tests, (True, False))
        require_choice("identification_tests", identification_tests, (True, False))
        design = design_of(
            data,
            instrument_lags,
            instruments,
            with_output=common_factor,
            centre=centre_instruments,
            orthogonal=transformation == "orthogonal",
        )
        lag, missing = first_lag(instrument_lags, design), data.observed & np.isnan(design.y)
        if common_factor:
            design, static, places = dynamic_form(data, design)
        design, kept, spans = _reduce(design, system)
        rows = design.rows(system)
        equations = arrange(design, system, collapse, MAX_INSTRUMENTS)
        if equations is None:
            raise OptionError(f"The instruments are more than {MAX_INSTRUMENTS:,}. {_FEWER}")
        firms, count = len(rows), len(equations.names)
        require_memory(8 * firms * count, f"{count:,} instruments for {firms:,} firms", _FEWER)
        places_of_firms = np.where(rows.any(axis=1), data.sample.first_rows, -1)
        leverage = needs_leverage(run.errors.kind)
        found = _estimate(
            equations, design, places_of_firms, weights, steps, lag, leverage, group_tests
        )

        count = int(kept.sum())
        values, covariance = found.coefficients[:count], found.covariance[:count, :count]
        statistics, lost = reporting.sizes(rows) | found.statistics, kept[: len(data.terms)]
        if identification_tests:
            statistics |= underidentification(equations, design.names, weights)
        scores = found.scores.of_elements(np.arange(count))
        if common_factor:
            rule = restriction(static, places, spans, kept)
            values, slopes, distance = rule.impose(values, covariance)
            scores = scores.through(slopes)
            names = ("common_factor", "df_common_factor", "p_common_factor")
            statistics |= reporting.chi_squared(names, distance, count - len(values))
            kept = rule.static
        extra = ["rho"] * common_factor
        notes = [*found.warnings, *reporting.absorbed(data, lost)]
        text = f"Left out {missing.sum():,} row(s) that lack one of the outside instruments."
        notes += [Caution(text, "left_out")] * bool(missing.any())
        notes += [_ZERO_FILLED] * (equations.zero_filled and not centre_instruments)
        return Outcome(
            reporting.with_scores(data, kept, values, scores, run, extra),
            statistics,
            notes + _rejections(statistics, lag, dynamic),
        )


_register("system-gmm", system=True)
_register("difference-gmm", system=False)


def _reduce(design: Design, system: bool) -> tuple[Design, np.ndarray, np.ndarray]:
    """Drop the exogenous columns that the effects absorb.

    Also returns the mask of the kept columns, and every column in terms of them.
    """
    plain = replace(design, orthogonal=False)
    if not plain.rows(level=False).any():
        raise DataError(
            "Too few years for GMM: no firm has two consecutive years with every term and lag. "
            "If the years step by more than one, make the Panel with step=..."
        )
    still = ~(np.abs(design.x - lagged(design.x)) > 0).any(axis=(0, 1)) & ~design.exogenous
    if still.any():
        raise DataError(
            f"{listing(np.array(design.names)[still])} never varies within a firm, so its own "
            "past cannot instrument it. List it in exogenous, or remove it from the formula."
        )
    rows = plain.rows(system)
    left = (design.x if system else design.x - lagged(design.x))[rows]
    year = np.nonzero(rows)[1] * design.year_effects
    for each in np.unique(year) if system or design.year_effects else ():
        left[year == each] -= left[year == each].mean(axis=0)
    after = ("" if system else "differencing and ") + "the year effects or the constant"
    kept = estimable(left, design.x[rows], design.names, design.exogenous, after)
    spans = np.eye(len(kept))[kept]
    if not kept.all():
        spans[:, ~kept] = np.linalg.lstsq(left[:, kept], left[:, ~kept])[0]
    names = np.array(design.names)[kept].tolist()
    fewer = replace(design, x=design.x[..., kept], names=names, exogenous=design.exogenous[kept])
    return fewer, kept, spans


def _estimate(
    equations: Equations,
    design: Design,
    rows: np.ndarray,
    weight: str,
    steps: int,
    lag: int,
    leverage: bool,
    group_tests: bool,
) -> _Estimate:
    """`rows` has a position in the panel for each firm that has an equation, and else -1."""
    firms = int(np.sum(rows >= 0))
    notes: list[str] = []
    if (count := len(equations.names)) > firms:
        notes.append(
            Caution(
                f"{count:,} instruments outnumber the {firms:,} firms, so the estimates lean "
                f"toward least squares and Hansen's test has no power. {_FEWER}",
                "many_instruments",
            )
        )
        warnings.warn(notes[0], stacklevel=4)
    # Under the full weight, a singular direction is a moment that others imply exactly.
    variance = equations.first_step("full")
    if not (keep := independent(variance)).all():
        notes.append(
            Caution(
                f"Dropped {np.sum(~keep):,} instrument(s) collinear with the others: "
                f"{listing(equations.names[~keep], 8)}.",
                "redundant",
            )
        )
        equations, variance = equations.keep(keep), variance[np.ix_(keep, keep)]
    zx, zy = equations.cross_products()
    first = moments.solve(zx, zy, variance if weight == "full" else equations.first_step(weight))
    if first is None:
        raise DataError(_unidentified(zx, variance, design))
    step, scores = first, equations.scores(first.coefficients)
    spread = scores.T @ scores
    second = moments.solve(zx, zy, spread)
    if steps == 2:
        if second is None:
            raise DataError(
                f"{firms:,} firm(s) are too few to weigh the moments of {zx.shape[1]} "
                "coefficients and year effects. Use steps=1."
            )
        step, scores = second, equations.scores(second.coefficients)
    by_firm = moments.firm_scores(equations, first, second if steps == 2 else None, rows, leverage)
    covariance = by_firm.influence.T @ by_firm.influence
    covariance += 0 if by_firm.common is None else by_firm.common
    noise = moments.noise_variance(equations, first) if weight != "identity" else None
    if steps == 2:
        by_firm = replace(by_firm, standard=step.influence @ spread @ step.influence.T)
    elif noise is not None:
        by_firm = replace(by_firm, standard=noise * step.influence @ variance @ step.influence.T)
    if second and second.rank < len(zy):
        notes.append(
            Caution(
                f"The {len(zy):,} moments' covariance has rank {second.rank:,}. Hansen's test and "
                f"any second step use a generalised inverse, on which packages differ. {_FEWER}",
                "many_instruments",
            )
        )

    j = second.criterion if second else np.nan
    statistics = {"n_instruments": len(zy)} | reporting.chi_squared(
        ("j", "df", "p_j"), j, len(zy) - zx.shape[1]
    )
    if noise is not None:
        statistics["sargan"] = first.criterion / noise
    if equations.level_moments.any():
        rest = ~equations.level_moments
        without = moments.solve(zx[rest], zy[rest], spread[np.ix_(rest, rest)])
        gap = j - without.criterion if without else np.nan
        statistics |= reporting.chi_squared(("j_levels", "df_levels", "p_levels"), gap, sum(~rest))
    if group_tests:
        for name in filter(None, dict.fromkeys(equations.groups.tolist())):
            rest, keys = equations.groups != name, (f"{x}_group[{name}]" for x in ("j", "df", "p"))
            if rest.any() and (
                without := moments.solve(zx[rest], zy[rest], spread[np.ix_(rest, rest)])
            ):
                gap, (value, df, p) = j - without.criterion, keys
                statistics |= reporting.chi_squared((value, df, p), gap, int(sum(~rest)))
    for order in sorted({1, 2, lag}):
        z = moments.serial_correlation(equations, step, scores, covariance, order)
        statistics |= {f"ar{order}": z, f"p_ar{order}": 2 * norm.sf(abs(z))}
    return _Estimate(step.coefficients, covariance, by_firm, statistics, notes)


def _unidentified(zx: np.ndarray, variance: np.ndarray, design: Design) -> str:
    count = len(design.names)
    # The effects and the exogenous terms instrument themselves, so the fault is not theirs.
    order = np.argsort(np.pad(~design.exogenous, (0, zx.shape[1] - count)), kind="stable")
    x = moments.whitener(variance) @ zx[:, order]
    lost = [design.names[at] for at in order[~independent(x.T @ x)] if at < count]
    return (
        f"The {len(zx):,} instrument(s) cannot identify {listing(lost) or 'the year effects'} "
        f"among {zx.shape[1]} coefficients and effects: there are too few years or lags. "
        "Add years, widen instrument_lags, or pass collapse=False."
    )


def _rejections(statistics: dict[str, float], first_lag: int, dynamic: bool) -> list[str]:
    later = "Try later instrument_lags" + ("." if dynamic else ", or common_factor=True.")
    tests = {
        "p_j": ("Hansen's test rejects the instruments", later),
        "p_levels": ("The difference in Hansen rejects the level moments", "Try difference-gmm."),
        f"p_ar{max(first_lag, 2)}": (
            f"The differenced residuals are correlated at lag {max(first_lag, 2)}, so the "
            "nearest instruments are not valid",
            later,
        ),
        "p_common_factor": (
            "The common-factor restriction is rejected",
            "AR(1) productivity does not account for the dynamics.",
        ),
    }
    found = [
        text for key, why in tests.items() for text in reporting.rejection(statistics, key, *why)
    ]
    if (p := statistics.get("p_underid", 0)) > 0.05:
        text = (
            f"The instruments may not identify the coefficients: underidentification is not "
            f"rejected (p = {p:.2f}). A large p_sw shows a regressor that they fail to predict."
        )
        found.append(Caution(text, "weak_instruments"))
    return found
