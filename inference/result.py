"""The one result type of every model and method."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from innobayes.errors import require_level
from innobayes.inference.labels import flatten, labels
from innobayes.models.base import Model, require_known


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model, a method and what it found. `fit` and `load` make one."""

    model: Model
    method: str
    settings: Mapping[str, Any]
    """Every option and the seed: `fit(model, method, **settings)` repeats this fit."""
    idata: xr.DataTree
    """Draws for ArviZ. A classical fit's are from its bootstrap or asymptotic distribution."""
    statistics: Mapping[str, float]
    warnings: tuple[str, ...]
    converged: bool
    parameters: tuple[str, ...]
    """The variables that `summary` shows by default."""

    @property
    def bayesian(self) -> bool:
        """Whether `idata` holds a posterior."""
        return "estimate" not in self.idata

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, by chain and draw."""
        return self.idata["posterior"].to_dataset()

    @property
    def estimates(self) -> xr.Dataset:
        """Point estimates of every variable: posterior means, or the classical estimates."""
        if self.bayesian:
            return self.posterior[self.variables].mean(("chain", "draw"))
        return self.idata["estimate"].to_dataset()

    @property
    def variables(self) -> list[str]:
        """Every variable that `summary` can show."""
        group = self.idata["posterior" if self.bayesian else "estimate"]
        return [str(name) for name in group.data_vars if not str(name).endswith("_raw")]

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, the data and every setting to one netCDF file."""
        from innobayes.inference.storage import save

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

    def __repr__(self) -> str:
        table = format_table(self.summary()).to_string(index_names=False)
        notes = [fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in self.warnings]
        return "\n".join([self.title, fill(self._figures, 100), "", table, *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{escape(text)}</li>" for text in self.warnings)
        return (
            f"<p><b>{escape(self.title)}</b><br>{escape(self._figures)}</p>"
            f"{format_table(self.summary()).to_html(index_names=False)}<ul>{notes}</ul>"
        )


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as text, to four significant digits; blanks where there is none."""
    special = {"r_hat": ".3f", "ess": ",.0f", "gap": ".2f", "width_ratio": ".2f"}

    def column(values: pd.Series) -> pd.Series:
        if values.dtype.kind != "f":
            return values
        name = values.name[-1] if isinstance(values.name, tuple) else values.name
        return values.map(lambda x: "" if np.isnan(x) else format(x, special.get(name, ".4g")))

    return table.apply(column)


def format_statistic(value: float) -> str:
    """A count in full, a large figure to two decimals and a small one to four digits."""
    if isinstance(value, int):
        return str(value)
    return f"{value:.2f}" if abs(value) >= 100 else f"{value:.4g}"
