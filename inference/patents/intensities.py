"""Smoothed and filtered paths of the factor and of each firm's patent intensities."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError, require_count
from ...models.patents.data import CountData
from ...models.patents.model import LatentFactorPoisson
from ...models.patents.states import each_state
from ...models.patents.values import CountValues, integrated
from ..result import Fit
from ..scenarios import repeated_estimates
from .filtering import filter_factor, smooth_factor


@dataclass(frozen=True)
class Intensities:
    """Smoothed values use all years' counts; filtered values only the earlier years'."""

    factor: pd.DataFrame
    """By year: `smoothed` and `filtered` means of l[t], each with its `_sd`."""
    firms: pd.DataFrame
    """By firm and year: the `count`, the `observable` intensity exp(mu + o), the expected
    latent intensity exp(loading * l) as `latent_smoothed` and `latent_filtered`, and the
    expected count as `smoothed` and `filtered`. Own shocks are part of the latent intensity, and
    their means are `own_smoothed` and `own_filtered`."""


def intensities(fit: Fit, draws: int = 200) -> Intensities:
    """The paths behind a `LatentFactorPoisson` fit.

    A classical fit conditions on its estimates. A Bayesian fit averages over `draws` evenly
    spaced posterior draws. Either way the parameters come from the whole sample, so filtered
    values are not real-time forecasts.

    Parameters
    ----------
    fit
        A fit with a latent factor, so by any method but `"fixed-effects"`.
    draws
        How many posterior draws to average over.

    Returns
    -------
    Intensities
        The `factor` by year, and the intensities of the `firms` by year.

    Examples
    --------
    >>> model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", dynamic=False, loadings="common")
    >>> factor = ib.intensities(ib.fit(model, "msl", seed=1)).factor
    """
    model = fit.model
    if not isinstance(model, LatentFactorPoisson) or "rho" not in fit.parameters:
        raise OptionError(
            "Intensities need a LatentFactorPoisson fit that has the factor: by 'nuts', 'smc' "
            f"or 'msl', not {type(model).__name__} by {fit.method!r}."
        )
    require_count("draws", draws)
    model = model if fit.bayesian else model.estimable(year_effects=False)
    data = model.data
    if integrated(fit.parameters):
        rng = np.random.default_rng(0)
        sample = fit.thinned(draws) if fit.bayesian else repeated_estimates(fit, draws)
        moments = [with_own_shocks(data, *state) for state in each_state(data, sample, rng)]
    else:
        sample = fit.thinned(draws) if fit.bayesian else fit.estimates
        moments = [_moments(data, each) for each in CountValues.each(data, sample)]
    mean = {name: np.mean([each[name] for each in moments], axis=0) for name in moments[0]}

    factor = pd.DataFrame(index=data.years)
    for kind in ("smoothed", "filtered"):
        factor[kind] = mean.pop(f"{kind} mean")
        factor[f"{kind}_sd"] = np.sqrt((mean.pop(f"{kind} square") - factor[kind] ** 2).clip(0))
    if "factor" in fit.variables and not fit.bayesian:
        factor["smoothed_sd"] = fit.summary(var_names="factor")["se"].to_numpy()
    ids = model.sample.frame[[model.panel.firm, model.panel.year]]
    firms = pd.DataFrame({"count": data.counts[data.observed].astype(int), **mean})
    return Intensities(factor, firms.set_index(pd.MultiIndex.from_frame(ids)))


def _moments(data: CountData, values: CountValues) -> dict[str, np.ndarray]:
    predicted, updated = filter_factor(data, values)
    result = {"observable": np.exp(values.log_observable[data.observed])}
    for kind, laws in (("smoothed", smooth_factor(predicted, updated)), ("filtered", predicted)):
        latent = np.transpose([law.expected_exp(values.loadings) for law in laws])[data.observed]
        result[f"latent_{kind}"], result[kind] = latent, result["observable"] * latent
        result[f"{kind} mean"] = np.array([law.mean for law in laws])
        result[f"{kind} square"] = np.array([law.variance + law.mean**2 for law in laws])
    return result


def with_own_shocks(
    data: CountData, values: CountValues, paths: np.ndarray
) -> dict[str, np.ndarray]:
    """For one draw of the factor and the firms' paths. Earlier factors count as known."""
    mu, rho = paths[np.arange(len(paths)), data.shocked.first][:, None], values.rho
    own, own_variance = data.shocked.filter(values.base + mu, values.law)
    ahead = np.append(0, rho * values.factor[:-1])
    variance = np.append(1 / (1 - rho**2), np.ones(len(ahead) - 1))
    loadings = values.loadings[:, None]
    latent = {
        "smoothed": loadings * values.factor + paths - mu,
        "filtered": loadings * ahead + own + (loadings**2 * variance + own_variance) / 2,
    }
    result = {"observable": np.exp(values.index + mu)[data.observed]}
    for kind, logs in latent.items():
        result[f"latent_{kind}"] = np.exp(logs[data.observed])
        result[kind] = result["observable"] * result[f"latent_{kind}"]
    if data.own_shocks:
        result |= {"own_smoothed": (paths - mu)[data.observed], "own_filtered": own[data.observed]}
    return result | {
        "smoothed mean": values.factor,
        "smoothed square": values.factor**2,
        "filtered mean": ahead,
        "filtered square": ahead**2 + variance,
    }
