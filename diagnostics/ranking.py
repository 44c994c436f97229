"""Which of several Bayesian models predicts the same data best? LOO and the marginal likelihood."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import OptionError
from ..inference.graphs.evaluation import log_densities, observations
from ..inference.labels import SAMPLE_DIMS, flatten, labels
from ..inference.predictive import generative_form
from ..inference.result import Fit
from ..inference.sampling.convergence import Verdict
from ..inference.sampling.smc import MAX_ERROR, MAX_TRUSTED
from ..models.custom import has_own_graph
from .disagreement import same_rows
from .figures import Exhibit, new_figure, plain
from .findings import Findings
from .foreign import is_foreign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEGLIGIBLE_ELPD = 4
_STRONG_LOG_BAYES_FACTOR = 3


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Findings):
    """Bayesian fits of the same data, best first."""

    fits: Mapping[str, Fit]

    @property
    def title(self) -> str:
        return f"Predictive comparison{' on simulated data' * self._simulated}"

    @cached_property
    def table(self) -> pd.DataFrame:
        """LOO's `elpd`, its gap to the best with that gap's error, and `p_loo`.

        `unreliable` counts the points whose Pareto k is too high. SMC fits also have
        `log_marginal_likelihood` and its Monte Carlo error.
        """
        results = {name: _loo(fit) for name, fit in self.fits.items()}
        best = max(results.values(), key=lambda result: result.elpd).elpd_i.to_numpy()
        rows = {}
        for name, result in results.items():
            gaps = result.elpd_i.to_numpy() - best
            rows[name] = {
                "elpd": float(result.elpd),
                "elpd_gap": gaps.sum(),
                "gap_error": np.sqrt(len(gaps) * gaps.var()),
                "p_loo": float(result.p),
                "unreliable": int((result.pareto_k > result.good_k).sum()),
                **{k: v for k, v in self.fits[name].statistics.items() if "marginal" in k},
            }
        return pd.DataFrame.from_dict(rows, "index").sort_values("elpd", ascending=False)

    @cached_property
    def verdicts(self) -> tuple[Verdict, ...]:  # type: ignore[override]
        table = self.table
        best, (second, row) = table.index[0], next(table.iloc[1:].iterrows())
        gap, error = -row["elpd_gap"], row["gap_error"]
        clear = (-table["elpd_gap"] > np.maximum(2 * table["gap_error"], _NEGLIGIBLE_ELPD))[
            1:
        ].all()
        message = f"{best} predicts best, ahead of {second} by {gap:.1f} (error {error:.1f}). "
        message += "That lead is clear." if clear else "The data do not clearly choose."
        found = [Verdict("LOO", True, message)]
        if len(shaky := table["unreliable"][table["unreliable"] > 0]):
            counts = ", ".join(f"{count} under {name}" for name, count in shaky.items())
            message = (
                f"LOO is unreliable for some of the {len(_points(self.fits[best])):,} points "
                f"({counts}): each is too influential to be left out by reweighting, which "
                "flatters the more flexible model."
            )
            found.append(Verdict("Pareto k", False, message))
        if "log_marginal_likelihood" in table:
            found += _evidence(table.dropna(subset="log_marginal_likelihood"), self.fits)
        for name in (name for name, fit in self.fits.items() if not fit.converged):
            found.append(Verdict("Convergence", False, f"{name} did not converge."))
        return tuple(found)

    def plot(self) -> "Figure":
        """Each model's gap to the best, with two standard errors either side."""
        table = self.table
        size = (6.0, 1.2 + 0.35 * len(table))
        figure, ((axes,),) = new_figure(1, 1, size, simulated=self._simulated)
        axes.errorbar(table["elpd_gap"], range(len(table)), xerr=2 * table["gap_error"], fmt="o")
        axes.axvline(0, color="0.7", linewidth=0.8)
        axes.set_yticks(range(len(table)), map(plain, table.index))
        axes.set(
            ylim=(len(table) - 0.5, -0.5), xlabel="LOO less the best, with two standard errors"
        )
        return figure

    def exhibits(self) -> list[Exhibit]:
        return [*super().exhibits(), Exhibit("LOO and marginal likelihoods", self.table)]

    @property
    def _shown(self) -> pd.DataFrame:
        return self.table

    @property
    def _simulated(self) -> bool:
        return any(fit.model.panel.simulated for fit in self.fits.values())


def rank(fits: Mapping[str, Fit]) -> Ranking:
    """Compare the Bayesian fits, or say why their likelihoods are not comparable."""
    bayesian = {name: fit for name, fit in fits.items() if "log_likelihood" in fit.idata}
    if len(bayesian) < 2:
        raise OptionError("A ranking needs two or more Bayesian fits with pointwise likelihoods.")
    obstacle = _first_obstacle(bayesian)
    if obstacle and any(has_own_graph(x.model) or is_foreign(x) for x in bayesian.values()):
        restated = {name: _as_generative(fit) for name, fit in bayesian.items()}
        if not _first_obstacle(restated):
            return Ranking(restated)
    if obstacle:
        raise OptionError(obstacle)
    return Ranking(bayesian)


def _first_obstacle(fits: Mapping[str, Fit]) -> str:
    (name, first), *others = fits.items()
    for other, fit in others:
        if reason := _obstacle(first, fit):
            return f"{name} and {other} cannot be ranked: {reason}."
    return ""


def _as_generative(fit: Fit) -> Fit:
    """A library model's fit with the likelihood of its generative form, as a user's graph has."""
    if (graph := generative_form(fit)) is None:
        return fit
    terms = log_densities(graph, fit.posterior)
    idata = xr.DataTree.from_dict(
        {name: each.to_dataset() for name, each in fit.sampled.children.items()}
        | {"log_likelihood": xr.Dataset({x.name: terms[x.name] for x in graph.observed_RVs})}
        | {"observed_data": observations(graph)}
    )
    statistics = {k: v for k, v in fit.statistics.items() if "marginal" not in k}
    return replace(fit, model=fit.model.with_graph(graph), idata=idata, statistics=statistics)


def _obstacle(first: Fit, second: Fit) -> str:
    given = [fit.model.conditioning for fit in (first, second)]
    if given[0] != given[1]:
        one, other = (f"takes {x} as given" if x else "explains all the data" for x in given)
        return (
            f"the first's likelihood {one}, while the second's {other}. Put both on one footing by "
            "fitting model.with_graph(model.build(form='generative')) in place of a library model"
        )
    if any("observed_data" not in fit.sampled for fit in (first, second)):
        return "one of them has no observed data"
    a, b = (list(fit.sampled["observed_data"].data_vars.values()) for fit in (first, second))
    if not same_rows(first, second) or [x.shape for x in a] != [x.shape for x in b]:
        return "they explain different rows or variables. Fit both to the same rows"
    if not all(np.allclose(x, y, equal_nan=True) for x, y in zip(a, b, strict=True)):
        return "they explain different values"
    units = [_points(first), _points(second)]
    same = len(units[0]) == len(units[1]) if is_foreign(first) or is_foreign(second) else False
    return "" if same or units[0] == units[1] else "they leave out different units"


def _points(fit: Fit) -> list[str]:
    pointwise = fit.sampled["log_likelihood"].to_dataset()
    return labels(pointwise, map(str, pointwise))


def _loo(fit: Fit) -> Any:
    from arviz_stats import loo

    pointwise = fit.sampled["log_likelihood"].to_dataset()
    values = xr.Dataset({"y": ((*SAMPLE_DIMS, "point"), flatten(pointwise, map(str, pointwise)))})
    ess = flatten(fit.idata["ess"].to_dataset(), fit.parameters)
    efficiency = min(np.nanmean(ess) / (values.sizes["chain"] * values.sizes["draw"]), 1)
    with warnings.catch_warnings():
        # The table and the verdicts report these, with the counts.
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        tree = xr.DataTree.from_dict({"posterior": values, "log_likelihood": values})
        return loo(tree, pointwise=True, reff=efficiency)


def _evidence(table: pd.DataFrame, fits: Mapping[str, Fit]) -> list[Verdict]:
    if len(table) < 2:
        return []
    for name, error in table["log_marginal_likelihood_error"].items():
        if not error <= MAX_ERROR or fits[str(name)].statistics["n_sampled"] > MAX_TRUSTED:
            message = f"It cannot be trusted for {name}, whose warnings say why. Use LOO."
            return [Verdict("Marginal likelihood", False, message)]
    top = table.nlargest(2, "log_marginal_likelihood")
    gap = -top["log_marginal_likelihood"].diff().iloc[1]
    error = np.linalg.norm(top["log_marginal_likelihood_error"])
    strong = gap > _STRONG_LOG_BAYES_FACTOR + 2 * error
    message = (
        f"It favours {top.index[0]} over {top.index[1]} by {gap:.1f} in logs (Monte Carlo error "
        f"{error:.1f}), which is {'strong' if strong else 'not strong'} evidence. Unlike LOO, it "
        "depends on the priors' widths."
    )
    return [Verdict("Marginal likelihood", True, message)]
