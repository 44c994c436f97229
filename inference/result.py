"""The one result type of every model and method."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import OptionError, require_level
from ..data_prep.panel import Panel
from ..models.base import require_known
from .classical.errors import CLUSTERED, Errors
from .display import Displayed, Section, format_statistic, warned
from .estimators import methods
from .labels import flatten, labels
from .prediction import predict
from .predictive import with_predictions
from .record import Record
from .saving import save
from .uncertainty import honesty, restating, summaries
from .uncertainty.expressions import Combination, read, read_restrictions


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record, Displayed):
    """A model, a method and what it found. `fit` and `load` make one.

    Printing it shows the estimates, the kind of error and any warnings. It also has `statistics`,
    `settings`, `warnings`, `converged`, and `idata` for ArviZ.

    Examples
    --------
    >>> fit = ib.fit(model, "ml")
    >>> fit.summary().columns.tolist()
    ['estimate', 'se', 'lower', 'upper']
    """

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
        self,
        level: float = 0.95,
        var_names: str | Sequence[str] | None = None,
        *,
        errors: str | None = None,
        cluster: str | Sequence[str] | None = None,
        lags: int | None = None,
    ) -> pd.DataFrame:
        """Estimate, standard error and interval by parameter.

        A Bayesian fit gives the posterior mean, standard deviation and equal-tailed interval,
        with R-hat and bulk ESS. A classical fit gives its estimate plus or minus a normal
        quantile times its standard error, or a t quantile with fewer than 50 clusters.

        Parameters
        ----------
        level
            The intervals' probability.
        var_names
            Variables to show in place of `parameters`, from among `variables`.
        errors
            Another kind of error than the fit's own: `"standard"`, `"robust"`, `"clustered"`,
            `"jackknife"`, `"bootstrap"`, `"newey-west"` or `"driscoll-kraay"`. A posterior takes
            `"clustered"` and `"jackknife"`, and adds their Monte Carlo error, `mcse`.
        cluster
            One column or two to cluster by, in place of firms.
        lags
            The longest lag of the last two kinds.

        Returns
        -------
        DataFrame
            A row for each parameter, with `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> two_way = fit.summary(errors="clustered", cluster=["firm", "year"])
        """
        require_level(level)
        names = [var_names] if isinstance(var_names, str) else list(var_names or self.parameters)
        require_known("variable", names, self.variables)
        return summaries.summary(self, names, level, self._choice(errors, cluster, lags))

    @property
    def errors(self) -> str:
        """The kind of error that `summary` shows, such as "jackknife by firm (338 clusters)"."""
        return summaries.POSTERIOR if self.bayesian else restating.in_words(self)

    @property
    def effects(self) -> str:
        """The effects and shocks that the estimates allow for, such as "firm and year"."""
        method = methods(self.model).get(self.method)
        return (
            method.effects_of(self.model, self.settings) if method else self.model.effects_in_words
        )

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, or of the posterior, under the summary's labels."""
        shown = labels(self.posterior, self.parameters)
        if not self.bayesian:
            return restating.own(self).frame.loc[shown, shown]
        draws = np.concatenate(flatten(self.posterior, self.parameters))
        return pd.DataFrame(np.atleast_2d(np.cov(draws, rowvar=False)), shown, shown)

    def combine(
        self,
        *expressions: str | Sequence[str],
        level: float = 0.95,
        errors: str | None = None,
        cluster: str | Sequence[str] | None = None,
        lags: int | None = None,
    ) -> pd.DataFrame:
        """A row of the summary for each function of the parameters.

        A posterior's comes from its draws, and a classical fit's from the delta method.

        Parameters
        ----------
        expressions
            Text with the summary's labels, numbers, `+ - * / **`, `log`, `exp` and `sqrt`.
        level, errors, cluster, lags
            As for `summary`.

        Returns
        -------
        DataFrame
            A row for each expression, with the columns of `summary`.

        Examples
        --------
        >>> percent = fit.combine("100 * (1.1 ** beta[log(rd)] - 1)")
        """
        require_level(level)
        parts = [read(text, self._labels) for text in _texts(expressions)]
        self._warn_if_narrow(parts, errors or cluster)
        return summaries.combined(self, parts, level, self._choice(errors, cluster, lags))

    def test(
        self,
        *restrictions: str | Sequence[str],
        errors: str | None = None,
        cluster: str | Sequence[str] | None = None,
        lags: int | None = None,
    ) -> summaries.WaldTest:
        """Wald's test that all the restrictions hold, with its `statistic`, `df` and `p`.

        For a posterior it uses the mean and covariance, which suits one that is nearly normal.

        Parameters
        ----------
        restrictions
            Equations between expressions, as for `combine`. Without `=`, one is equal to zero.
        errors, cluster, lags
            As for `summary`.

        Returns
        -------
        WaldTest
            The `statistic`, its degrees of freedom `df`, and the p-value `p`.

        Examples
        --------
        >>> p = fit.test("beta[log(rd)] = 1").p
        """
        texts = _texts(restrictions)
        parts = [part for text in texts for part in read_restrictions(text, self._labels)]
        self._warn_if_narrow(parts, errors or cluster)
        return summaries.wald(self, "; ".join(texts), parts, self._choice(errors, cluster, lags))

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

        Returns
        -------
        DataFrame
            A row for each firm and year.

        Examples
        --------
        >>> residuals = fit.predict()["residual"]
        >>> next_year = frame.query("year == 1997 and rd > 0").assign(year=1998)
        >>> forecast = fit.predict(next_year, kind="outcome", level=0.9)
        """
        return predict(self, panel, kind, level, draws, seed)

    def with_predictions(self, *, draws: int | None = None, seed: int = 0) -> "Fit":
        """This fit, with its `idata` arranged for ArviZ's own plots.

        It gains the groups `prior`, `prior_predictive` and `posterior_predictive`, and its
        `posterior` group holds only the `parameters`. Every other member is unchanged.

        Parameters
        ----------
        draws
            The most draws to keep in those groups: by default all, or fewer for a large panel.
        seed
            Fixes the replicated data.

        Returns
        -------
        Fit
            The same fit with the new `idata`.

        Examples
        --------
        >>> import arviz as az
        >>> plot = az.plot_ppc_dist(bayes.with_predictions().idata)
        """
        return replace(self, idata=with_predictions(self, draws, seed))

    @cached_property
    def _labels(self) -> list[str]:
        """Of the parameters, and then of the other variables."""
        return labels(self.posterior, dict.fromkeys([*self.parameters, *self.variables]))

    def _warn_if_narrow(self, parts: Sequence[Combination], chosen: Any) -> None:
        for text in () if chosen else honesty.narrow_combinations(self, parts):
            warnings.warn(text, stacklevel=3)

    def _choice(self, kind: str | None, cluster: Any, lags: int | None) -> Errors | None:
        """None for the fit's own errors. A cluster alone keeps their kind, if that has clusters."""
        if kind is None and cluster is None and lags is None:
            return None
        if kind is None:
            own = self.settings.get("errors")
            kind = own if lags is not None or own in CLUSTERED else "jackknife"
        chosen = Errors.of(self.model, kind, cluster, lags, self.settings.get("seed") or 0)
        return None if self.bayesian and kind == "standard" else chosen

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, the data and every setting to one netCDF file.

        Parameters
        ----------
        path
            The file, which is replaced if it exists. `load` opens it.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        save(self, path)

    @property
    def title(self) -> str:
        """The model, the method and the verdict in one line."""
        data = " on simulated data" if self.model.panel.simulated else ""
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return f"{self.model._title} by {self.method}{data}: {verdict}"

    @property
    def _figures(self) -> str:
        return ", ".join(
            f"{name}={format_statistic(value)}" for name, value in self.statistics.items()
        )

    def _sections(self) -> list[Section]:
        table, notes = self.summary(), warned(self.warnings)
        if (honest := honesty.beside(self, 0.95, table.index)) is not None:
            table = table.join(honest[["se", "lower", "upper"]].add_prefix("jk_"))
            notes.insert(0, f"The columns jk_ are from the {honest.attrs['errors']}.")
        return [Section([self.title, basis(self), self._figures], table, notes)]


def basis(fit: Fit) -> str:
    """A fit's effects and kind of error, as printed with its estimates."""
    return f"Effects: {fit.effects}. " * bool(fit.effects) + f"Errors: {fit.errors}."


def _texts(given: Sequence[Any]) -> list[str]:
    texts = [x for each in given for x in (each if isinstance(each, list | tuple) else [each])]
    if not texts:
        raise OptionError("Give one or more expressions, such as 'beta[a] + beta[b]'.")
    return texts
