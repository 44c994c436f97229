"""What the investment model refuses, and what it warns of."""

import numpy as np
import xarray as xr
from scipy import stats

from ...data_prep.errors import DataError, require_choice, require_count
from ..cautions import Caution
from . import dynamics, growth
from .arguments import InvestmentArguments


def require_usable(model: InvestmentArguments) -> None:
    """Refuse bad options, and a sample that cannot identify the model."""
    require_count("gestation", model.gestation)
    require_choice("gestation", model.gestation, (1, 2, 3))
    require_count("lags", model.lags)
    require_count("return_lag", model.return_lag, least=0)
    require_choice("family", model.family, ("normal", "student"))
    require_choice("wild_years", model.wild_years, (True, False))
    if model.panel.step != 1 or model.panel.frequency != "annual":
        stride = f"{model.panel.step} {model.panel.calendar.unit}(s)"
        raise DataError(f"Gestation lags are in years, but this panel steps by {stride}.")
    years = model.sample.frame.groupby(model.panel.firm)[model.panel.year]
    if model.lags >= (span := int((years.max() - years.min()).max()) + 1):
        remedy = f"Lower lags to {span - 1} or less" if span > 1 else "Add years"
        raise DataError(
            f"lags={model.lags} needs a firm whose growth rates span {model.lags + 1} years, "
            f"but the longest span is {span}. {remedy}.\n{model.sample}"
        )
    _require_variation(model)


def _require_variation(model: InvestmentArguments) -> None:
    names = (model.returns, *(f"the growth of {name}" for name in model.levels))
    left = np.abs(np.diag(np.linalg.qr(model.z, mode="r")))
    for name, residual, raw in zip(names, left, model.rates.T, strict=False):
        if residual <= 1e-8 * max(np.linalg.norm(raw), 1e-4):
            raise DataError(
                f"Nothing is left of {name} once the year means and the other variables are "
                "removed. The model needs four distinct series that vary across firms."
            )


def cautions(model: InvestmentArguments, estimates: xr.Dataset) -> list[str]:
    """Warnings for any method, given its point estimates."""
    cautions: list[str] = []
    if (lost := (growth.cells(model.sample).max() + 1) / len(model.sample)) > 0.05:
        remedy = " Use broader industries, or none." if model.panel.industry else ""
        cautions.append(
            Caution(
                f"Each mean that is removed rests on {1 / lost:.0f} firms on average, which makes "
                f"variances about {lost:.0%} too small.{remedy}",
                "bias",
            )
        )
    if model.gestation < dynamics.ORDER:
        cautions.append(
            Caution(
                f"With gestation={model.gestation}, up to {4 - model.gestation} values of a imply "
                "the same data, so only a prior or a convention can choose among them. Variance "
                "shares and responses, apart from the sign of y, are the same for all.",
                "not_identified",
                "a",
            )
        )
    if not 0 <= (a := float(estimates["a"])) <= 1:
        cautions.append(
            Caution(
                f"a is {a:.3g}, but as the weight of new R&D in knowledge it should lie between "
                "0 and 1. If its interval lies outside too, the data contradict that reading.",
                "implausible",
                "a",
            )
        )
    sampled = "rho_raw" in estimates
    normal = model.family == "normal" and not model.wild_years
    if sampled and normal and (kurtosis := stats.kurtosis(model.z).max()) > 2:
        cautions.append(
            Caution(
                f"The data have heavy tails (excess kurtosis up to {kurtosis:.0f}), so this normal "
                "posterior is too narrow. Use family='student' and wild_years=True, and compare "
                "with qml's errors.",
                "narrow",
            )
        )
    if "nu" in estimates and (nu := float(estimates["nu"])) < 4:
        cautions.append(
            Caution(
                f"nu is {nu:.2f}: the tails are so heavy that the shocks' variance rests on rare "
                "firms. All loadings share that scale, so they may exceed the classical ones by a "
                "common factor; a, gamma0, rho and the variance shares are free of it. Classical "
                "errors need fourth moments, which such tails lack."
                + " Try wild_years=True."
                * (not model.wild_years),
                "heavy_tails",
                "nu",
            )
        )
    return cautions
