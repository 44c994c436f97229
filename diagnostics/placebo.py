"""Do the intervals hold on these firms? Refits in which the true effect is known to be zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import batched
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..data_prep.errors import EstimationError, OptionError, require_count, require_level
from ..inference import placebos
from ..inference.estimators import Folder, Workers
from ..inference.execution.parallel import run_pieces
from ..inference.registry import require_repeatable
from ..inference.result import Fit
from ..inference.sampling.convergence import Verdict
from .figures import PALETTE, new_figure, plain
from .findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PER_POSTERIOR = 20
_TOLERATED = 1.8  # times the nominal rate: 9% for a 95% interval
_MOST_SPREAD = 1.25


@dataclass(frozen=True, eq=False, repr=False)
class Placebo(Findings):
    """How often a method finds an effect where there is none."""

    fit: Fit
    term: str | None
    """None where random halves of the firms were compared."""
    unit: str
    """Whose series were exchanged: each `"firm"`'s or each `"industry"`'s."""
    level: float
    errors: str
    table: pd.DataFrame
    """By replication and parameter: `estimate`, `se`, `lower`, `upper`, `rejected` and
    `converged`. A posterior also has those of its jackknife, as `jackknife_se` and so on."""
    failures: Sequence[str]

    @property
    def rejection_rate(self) -> float:
        """The share of intervals that exclude zero."""
        return float(self.table["rejected"].mean())

    @property
    def rates(self) -> pd.DataFrame:
        """By kind of error: the `rejection_rate`, its `mc_error`, and `spread`.

        `spread` is the root mean square of estimate over standard error, which should be 1. With
        several parameters it is their median.
        """
        rows = {}
        for name, prefix in self._kinds.items():
            rejected = self.table[f"{prefix}rejected"]
            squares = (self.table["estimate"] / self.table[f"{prefix}se"]) ** 2
            spread = np.sqrt(squares.groupby("parameter").mean()).median()
            rows[name] = rejected.mean(), rejected.groupby("replication").mean().sem(), spread
        return pd.DataFrame(rows, ["rejection_rate", "mc_error", "spread"]).T

    @property
    def title(self) -> str:
        data = " on simulated data" if self.fit.model.panel.simulated else ""
        what = f"another {self.unit}'s {self.term}" if self.term else "random halves of the firms"
        return f"Placebo test of {self.fit.method}{data}: {what}"

    @property
    def verdicts(self) -> tuple[Verdict, ...]:  # type: ignore[override]
        found = [self._verdict(name, row) for name, row in self.rates.iterrows()]
        converged = self.table["converged"].groupby("replication").all()
        if self.failures or not converged.all():
            message = (
                f"{(~converged).sum()} replication(s) did not converge, and are counted. "
                f"{len(self.failures)} fit(s) failed, and are left out. "
                f"{' '.join(self.failures[:1])}"
            )
            trouble = (~converged).sum() + len(self.failures)
            found.append(Verdict("Refits", trouble <= len(converged) / 10, message.strip()))
        return tuple(found)

    def plot(self) -> "Figure":
        """The estimates in units of their standard errors, against the normal curve."""
        kinds = self._kinds
        size = (4.6 * len(kinds) + 1, 3.3)
        figure, axes = new_figure(1, len(kinds), size, simulated=self.fit.model.panel.simulated)
        for panel, (name, prefix) in zip(axes.flat, kinds.items(), strict=True):
            z, rejected = (
                self.table["estimate"] / self.table[f"{prefix}se"],
                self.table[f"{prefix}rejected"],
            )
            reach = max(4, np.quantile(z.abs(), 0.99))
            bins, grid = np.linspace(-reach, reach, 33), np.linspace(-reach, reach, 400)
            parts = [z[~rejected].clip(-reach, reach), z[rejected].clip(-reach, reach)]
            panel.hist(
                parts,
                bins,
                stacked=True,
                color=PALETTE[:2],
                label=["includes zero", "excludes zero"],
            )
            curve = stats.norm.pdf(grid) * len(z) * (bins[1] - bins[0])
            panel.plot(grid, curve, color="black", linewidth=1, label="if the errors are right")
            panel.set_title(plain(f"{name}\n{rejected.mean():.1%} exclude zero"), fontsize=10)
            what = "placebo's estimate" if self.term else "difference between halves"
            panel.set(xlabel=f"{what} / standard error", ylabel="count")
        entries = axes[0, 0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
        return figure

    @property
    def _kinds(self) -> dict[str, str]:
        more = {"the posterior's jackknife": "jackknife_"} if "jackknife_se" in self.table else {}
        return {self.errors: "", **more}

    def _verdict(self, name: Any, row: pd.Series) -> Verdict:
        rate, nominal = row["rejection_rate"], 1 - self.level
        count = len(self.table.index.unique("replication"))
        by_chance = stats.binom.sf(round(rate * count) - 1, count, nominal) > 0.025
        passed = bool(by_chance or rate <= _TOLERATED * nominal)
        if self.term is None:  # Many parameters say more than their few rejections do.
            passed &= row["spread"] <= max(_MOST_SPREAD, 1 + 2 / np.sqrt(2 * count))
        group = self.fit.model.panel.industry if self.unit == "industry" else None
        advice = "Try errors='jackknife'" + f", cluster={group!r}" * bool(group) + "."
        if "jackknife" in name and (not group or f" {group} " in name):
            advice = "Try wider clusters, or a model that allows for what the firms share."
        message = (
            f"{rate:.1%} of the {self.level:.0%} intervals from {count} replications exclude zero, "
            f"where {nominal:.0%} should. The estimates vary {row['spread']:.2f} times as much as "
            "their errors say. "
            + ("That is acceptable." if passed else f"The intervals are too narrow. {advice}")
        )
        return Verdict(name[0].upper() + name[1:], passed, message)


def placebo(
    fit: Fit,
    term: str | None = None,
    *,
    replications: int = 200,
    level: float = 0.95,
    errors: str | None = None,
    cluster: str | Sequence[str] | None = None,
    per_fit: int | None = None,
    seed: int = 0,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Placebo:
    """Give each firm another firm's series as an extra regressor, and count the false findings.

    The extra regressor has no effect, so a 95% interval should exclude zero 5% of the time. A term
    that varies by industry, such as a spillover pool or a leader's series, is exchanged between
    industries.

    Parameters
    ----------
    fit
        Its model, method and settings are repeated.
    term
        A regressor, such as `"log(rd)"`, or a panel VAR's column of leaders. Without one, each
        replication fits two random halves of the firms, whose true difference is zero.
    replications
        How many placebos, or pairs of halves.
    level
        The intervals' probability.
    errors, cluster
        Another kind of error to judge, as for `Fit.summary`. By default a posterior is judged
        both as it is and with its jackknife.
    per_fit
        How many placebos share one fit: by default one, and up to 20 for a posterior.
    seed, workers, checkpoint, progress
        As for `fit`.

    Returns
    -------
    Placebo
        The share of false findings is its `rejection_rate`. It prints its verdicts, and has `table`
        and `plot()`.

    Examples
    --------
    >>> rate = ib.placebo(fit, "log(rd)", replications=5, workers=1).rejection_rate
    """
    if not isinstance(fit, Fit):
        raise OptionError(f"placebo takes a result of fit(model, method), not {fit!r:.60}.")
    require_repeatable(fit)
    require_count("replications", replications, least=2)
    require_count("per_fit", 1 if per_fit is None else per_fit)
    require_count("seed", seed, least=0)
    require_level(level)
    given: dict[str, Any] = {"errors": errors, "cluster": cluster}
    chosen = {name: value for name, value in given.items() if value is not None}
    words = fit.summary(level, **chosen).attrs["errors"]
    trial = placebos.Trial(fit.model, fit.method, fit.settings, level, chosen)
    where: dict[str, Any] = {"workers": workers, "checkpoint": checkpoint, "progress": progress}
    if term is None:
        pairs = {at: (trial, at, seed) for at in range(replications)}
        done, unit = run_pieces(placebos.in_halves, pairs, label="Halves", **where), "firm"
    else:
        donors = placebos.Donors.of(fit.model, term)
        # Each placebo uses up some of the units' variation, so few units get few at a time.
        room = donors.series.shape[1] * len(fit.model.sample.years) // 15
        size = per_fit or (int(np.clip(room, 1, _PER_POSTERIOR)) if fit.bayesian else 1)
        pieces = {x[0]: (trial, donors, x, seed) for x in batched(range(replications), size)}
        done = run_pieces(placebos.with_placebos, pieces, label="Placebos", **where)
        term, unit = donors.term, donors.unit
    failures = list(done.failures.values())
    if not done.results:
        raise EstimationError(f"Every refit failed. {failures[0]}")
    return Placebo(fit, term, unit, level, words, _tabulate(list(done.results.values())), failures)


def _tabulate(results: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.concat(map(pd.DataFrame, results)).set_index(["replication", "parameter"])
    table = table[table["se"] > 0]  # An estimate on a boundary has no interval.
    for prefix in ("", "jackknife_") if "jackknife_se" in table else ("",):
        table[f"{prefix}rejected"] = (table[f"{prefix}lower"] > 0) | (table[f"{prefix}upper"] < 0)
    return table[[*table.columns.drop("converged"), "converged"]]
