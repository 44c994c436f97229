"""The one result type of every model and method."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from ..data_prep.errors import require_level
from ..data_prep.panel import Panel
from ..models.base import require_known
from .display import Displayed, Section, format_statistic, warned
from .labels import flatten, labels
from .prediction import predict
from .record import Record
from .saving import save


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record, Displayed):
    """A model, a method and what it found. `fit` and `load` make one."""

    @property
    def modes(self) -> pd.DataFrame | None:
        """Each posterior mode's weight and means, where NUTS found more than one."""
        if "modes" not in self.idata:
            return None
        return self.idata["modes"]["table"].to_pandas().rename_axis(columns=None)

    def thinned(self, count: int) -> xr.Dataset:
        """At most `count` evenly spaced draws from all chains, along one dimension, `draw`."""
        posterior = self.posterior.drop_vars(["chain", "draw"])
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        total = shape[0] * shape[1]
        at = np.unravel_index(np.linspace(0, total - 1, min(count, total)).astype(int), shape)
        variables = {k: (v.dims[1:], v.to_numpy()[at]) for k, v in posterior.items()}
        return xr.Dataset(variables, posterior.coords)

    def summary(
        self, level: float = 0.95, var_names: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Estimate, standard error and interval by parameter.

        A Bayesian fit gives the posterior mean, standard deviation and equal-tailed interval,
        with R-hat and bulk ESS. A classical fit gives its estimate plus or minus a normal
        quantile times its standard error. `var_names` picks others among `variables`.
        """
        require_level(level)
        names = [var_names] if isinstance(var_names, str) else list(var_names or self.parameters)
        require_known("variable", names, self.variables)

        def group(name: str) -> np.ndarray:
            return flatten(self.idata[name].to_dataset(), names)

        more = {}
        if self.bayesian:
            draws = np.concatenate(group("posterior"))
            estimate, se = draws.mean(axis=0), draws.std(axis=0, ddof=1)
            lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
            more = {"r_hat": group("r_hat"), "ess": group("ess")}
        else:
            estimate, se = group("estimate"), group("standard_error")
            lower, upper = (estimate + sign * ndtri((1 + level) / 2) * se for sign in (-1, 1))
        return pd.DataFrame(
            {"estimate": estimate, "se": se, "lower": lower, "upper": upper, **more},
            index=pd.Index(labels(self.posterior, names), name="parameter"),
        )

    def predict(
        self,
        panel: Panel | pd.DataFrame | None = None,
        *,
        kind: str = "expected",
        level: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Fitted values or forecasts by firm and year, and by variable if there are several.

        The columns are `estimate`, `se`, `lower` and `upper`, with `observed` and `residual` if
        the panel has the outcome. A forecast never uses the outcomes of later years.

        Parameters
        ----------
        panel
            The rows to predict, by default the fit's own. They may be later years, new firms or
            changed data. Lags reach back into the fitted panel.
        kind
            `"expected"` gives intervals for the expected value. `"outcome"` gives intervals for
            the outcome itself, which are wider. The estimate is the same.
        level
            The probability of the intervals.
        draws
            How many of the fit's draws to use: by default 1,000, or fewer for a large panel.
        seed
            Fixes what has to be drawn, such as later shocks and new firms' effects.

        Examples
        --------
        >>> fit.predict()["residual"]
        >>> fit.predict(later_years, kind="outcome", level=0.9)
        """
        return predict(self, panel, kind, level, draws, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, the data and every setting to one netCDF file."""
        save(self, path)

    @property
    def title(self) -> str:
        """The model, the method and the verdict in one line."""
        data = " on simulated data" if self.model.panel.simulated else ""
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return f"{type(self.model).__name__} by {self.method}{data}: {verdict}"

    @property
    def _figures(self) -> str:
        return ", ".join(
            f"{name}={format_statistic(value)}" for name, value in self.statistics.items()
        )

    def _sections(self) -> list[Section]:
        return [Section([self.title, self._figures], self.summary(), warned(self.warnings))]
