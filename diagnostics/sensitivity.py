"""Does the answer rest on the priors, the specification or part of the data?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data_prep.errors import OptionError, listing, require_level
from ..inference.estimators import Folder, Workers
from ..inference.result import Fit
from ..inference.sampling.convergence import Verdict
from ..inference.sweep import BASELINE, Prepare, sweep, variants
from ..models.base import require_known
from . import sensitivity_plots
from .comparison import chosen_variables, name_fits
from .figures import Exhibit
from .findings import Findings, in_given_order
from .power_scaling import can_scale, power_scaling, prior_verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 3


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Findings):
    """Power-scaling of the Bayesian fits, and every fit's estimates under other choices."""

    fits: Mapping[str, Fit]
    power: pd.DataFrame
    """By fit and parameter: sensitivity to the `prior` and `likelihood`, and a `diagnosis`."""
    refits: pd.DataFrame
    """A row for each fit, specification and parameter, the baseline included."""
    failures: pd.DataFrame
    """The fit, specification and reason of each refit that gave no result."""
    choices: Mapping[str, Mapping[str, str]]
    """What each specification changes."""
    level: float

    @property
    def title(self) -> str:
        simulated = any(fit.model.panel.simulated for fit in self.fits.values())
        return f"Sensitivity of {listing(self.fits)}{' on simulated data' * simulated}"

    @cached_property
    def table(self) -> pd.DataFrame:
        """The refits by parameter, fit and specification; without any, the power-scaling.

        `shift` is the distance from that fit's baseline, in the baseline's standard errors.
        """
        if not self.choices:
            return self.power
        rows = in_given_order(self.refits, ["parameter", "fit", "specification"])
        first = rows.xs(BASELINE, level=2).reindex(rows.index.droplevel(2)).set_axis(rows.index)
        shift = (rows["estimate"] - first["estimate"]) / first["se"].where(first["se"] > 0)
        return rows.assign(shift=shift)

    @cached_property
    def verdicts(self) -> tuple[Verdict, ...]:  # type: ignore[override]
        found = [prior_verdict(name, self.power.loc[name]) for name in self.power.index.unique(0)]
        if self.choices:
            for label, rows in self.table.groupby("parameter", sort=False):
                found += _stability(str(label), rows.droplevel("parameter"))
            stuck = self.refits[~self.refits["converged"]]
            if names := list(dict.fromkeys(stuck["fit"] + " with " + stuck["specification"])):
                message = f"These did not converge, and are marked in the plot: {listing(names)}."
                found.append(Verdict("Convergence", False, message))
        for name, specification, reason in self.failures.itertuples(index=False):
            found.append(Verdict(f"{name} with {specification}", False, f"No result. {reason}"))
        return tuple(found)

    def plot(self, parameter: str | None = None) -> "Figure":
        """The specification curve of `parameter`, by default the first; else the power-scaling."""
        if not self.choices:
            return self.plot_power()
        known = list(self.table.index.unique("parameter"))
        require_known("parameter", [parameter := parameter or known[0]], known)
        rows = self.table.xs(parameter, level="parameter")
        return sensitivity_plots.curve(rows, self.choices, parameter, self.level, self.fits)

    def plot_power(self) -> "Figure":
        """Each parameter's sensitivity to the prior and to the likelihood."""
        if self.power.empty:
            raise OptionError("Power-scaling needs a Bayesian fit with a pointwise likelihood.")
        return sensitivity_plots.power(self.power, self.fits)

    def exhibits(self) -> list[Exhibit]:
        count = len(self.power.index.unique(0))
        found = []
        if count:
            title = f"Influence of the priors on {listing(self.power.index.unique(0))}"
            found.append(Exhibit(title, self.plot_power(), verdicts=self.verdicts[:count]))
        labels = self.table.index.unique("parameter")[:_MOST_CURVES] if self.choices else []
        for at, label in enumerate(labels):
            verdicts = () if at else self.verdicts[count:]
            found.append(Exhibit(f"Specifications: {label}", self.plot(label), verdicts=verdicts))
        return found


def sensitivity(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    vary: Mapping[str, Any] | None = None,
    prepare: Prepare | None = None,
    leave_out: str | Sequence[str] = (),
    var_names: str | Sequence[str] | None = None,
    level: float = 0.95,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Sensitivity:
    """Show how far the estimates depend on the priors, the options or the sample.

    Each Bayesian fit is power-scaled, which needs no refit. The other arguments refit every fit
    with its own method, settings and seed.

    Parameters
    ----------
    fits
        A fit, a list of fits, or a mapping from names to fits.
    priors
        Named sets of other priors, for the Bayesian fits.
    vary
        Values for options of the model, options of a method, or arguments of `prepare`. All their
        combinations are fitted.
    prepare
        A function that returns a panel or a model, for choices made in preparing the data.
    leave_out
        `"industry"`, `"year"` or both, to drop each in turn.
    var_names
        The variables or labels to follow; by default all parameters.
    level
        The probability of the intervals.
    workers
        Where the work runs: a number of processes, or a Dask client. By default, on every core.
    checkpoint
        A folder that keeps finished pieces, so that an interrupted run resumes.
    progress
        Whether to show progress bars.

    Returns
    -------
    Sensitivity
        Every estimate in `table`. It prints its verdicts, and `plot()` draws the specification
        curve.

    Examples
    --------
    >>> by_year = ib.sensitivity(fit, leave_out="year", workers=1)
    """
    require_level(level)
    named = name_fits(fits)
    wanted = chosen_variables(named, var_names)
    names = {
        name: [each for each in wanted or fit.parameters if each in fit.variables]
        for name, fit in named.items()
    }
    units = [leave_out] if isinstance(leave_out, str) else leave_out
    changes = list(variants(named, priors or {}, vary or {}, units, prepare))
    scaled = {k: power_scaling(f, names[k]) for k, f in named.items() if can_scale(f) and names[k]}
    if not scaled and not changes:
        raise OptionError(
            "Power-scaling needs a Bayesian fit with a pointwise likelihood. For other fits, say "
            "what to change: vary={'option': [...]} or leave_out='year'."
        )
    where = {"workers": workers, "checkpoint": checkpoint, "progress": progress}
    refits, failures = sweep(named, changes, prepare, level, names, **where)
    power = pd.concat(scaled, names=["fit"]) if scaled else pd.DataFrame()
    choices = {variant.name: variant.choices for variant in changes}
    return Sensitivity(named, power, refits, failures, choices, level)


def _stability(label: str, rows: pd.DataFrame) -> list[Verdict]:
    """Stable means that no refit moves the estimate by more than its baseline's standard error."""
    is_first = rows.index.get_level_values("specification") == BASELINE
    others = rows[~is_first].dropna(subset="shift")
    if others.empty:
        return []
    moved = np.sum(others["shift"].abs() > 1)
    name, specification = others["shift"].abs().idxmax()
    above, below = np.sum(rows["lower"] > 0), np.sum(rows["upper"] < 0)
    message = (
        f"Over {len(rows)} fits the estimate runs from {rows['estimate'].min():.3g} to "
        f"{rows['estimate'].max():.3g}; {above} intervals lie above zero and {below} below. "
        f"It moves most, by {others['shift'].abs().max():.1f} standard errors, in "
        f"{name} ({specification}). "
    )
    if moved:
        message += (
            f"It depends on these choices: {moved} refit(s) move it by over a standard error."
        )
    else:
        message += "No refit moves it by more than a standard error."
    return [Verdict(label, not moved, message)]
