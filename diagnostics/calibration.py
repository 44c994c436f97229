"""Does a method find the truth as often as it claims? Calibration on simulated panels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..data_prep.errors import EstimationError, OptionError, listing, require_count, require_level
from ..inference.estimators import Folder, Workers, settings_for
from ..inference.execution.checkpoints import fingerprint
from ..inference.execution.parallel import run_pieces
from ..inference.graphs.prior_draws import draw_prior
from ..inference.registry import require_repeatable
from ..inference.replications import BAYESIAN, EXAMPLES, Design, replicate
from ..inference.result import Fit
from ..inference.sampling.convergence import Verdict
from ..models.base import Model
from .figures import PALETTE, Exhibit, new_figure, plain
from .findings import Findings, in_given_order

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGNIFICANCE = 0.01
_FEW = 100
_SHORT = {"nuts": {"chains": 2, "draws": 300, "tune": 300}, "smc": {"chains": 2, "draws": 300}}
_NOT_OPTIONS = ("seed", "method")


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Findings):
    """Each method's estimates on the same simulated panels, beside the truth."""

    model: Model
    results: pd.DataFrame
    """A row for each method, replication and parameter."""
    failures: pd.DataFrame
    """The method, replication and reason of each fit that gave no result."""
    level: float
    from_priors: bool

    @property
    def title(self) -> str:
        count = pd.concat([self.results["replication"], self.failures["replication"]]).nunique()
        source = "drawn from the priors" if self.from_priors else "fixed"
        name = type(self.model).__name__
        return f"Calibration of {name} on {count:,} simulated panels, parameters {source}"

    @cached_property
    def table(self) -> pd.DataFrame:
        """By method and parameter: bias, RMSE and coverage, with Monte Carlo errors.

        `rank_p` tests whether the truth's rank among the posterior's draws is uniform. An
        estimate without an interval counts as one that does not cover.
        """
        rows = {}
        for key, part in self._scored.groupby(["method", "parameter"], sort=False):
            miss, coverage, count = part["miss"].dropna(), part["covered"].mean(), len(part)
            rows[key] = {
                "replications": count,
                "bias": miss.mean(),
                "bias_error": miss.sem(),
                "rmse": np.sqrt(np.mean(miss**2)),
                "coverage": coverage,
                "coverage_error": np.sqrt(coverage * (1 - coverage) / count),
                "rank_p": uniformity(part["rank"].dropna()) if self.from_priors else np.nan,
            }
        keys = ["method", "parameter"]
        return in_given_order(pd.DataFrame(rows).T.rename_axis(keys).reset_index(), keys).astype(
            {"replications": int}
        )

    @cached_property
    def overview(self) -> pd.DataFrame:
        """By method: coverage over all parameters, its error, and the worst parameter.

        `rank_p` is the smallest of the parameters' p-values times their number. `troubled`
        counts fits that diverged or did not converge; they stay in every figure.
        """
        rows = {}
        for method, part in self._scored.groupby("method", sort=False):
            table, by_panel = self.table.loc[method], part.groupby("replication")
            rows[method] = {
                "replications": by_panel.ngroups,
                "failed": int((self.failures["method"] == method).sum()),
                "troubled": int(by_panel["troubled"].any().sum()),
                "coverage": by_panel["covered"].mean().mean(),
                "coverage_error": by_panel["covered"].mean().sem(),
                "lowest": table["coverage"].min(),
                "lowest_for": table["coverage"].idxmin(),
                "rank_p": np.minimum(table["rank_p"].min() * len(table), 1),
            }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("method")

    @cached_property
    def verdicts(self) -> tuple[Verdict, ...]:  # type: ignore[override]
        found = []
        for method, row in self.overview.iterrows():
            if np.isfinite(row["rank_p"]):
                found.append(self._ranks(str(method), row))
            found.append(self._coverage(str(method), row))
        for method, part in self.failures.groupby("method", sort=False):
            reason, count = Counter(part["reason"]).most_common(1)[0]
            message = f"{len(part)} panel(s) gave no result, {count} of them because: {reason}"
            found.append(Verdict(f"{method}, failures", False, message))
        return tuple(found)

    def plot(self) -> "Figure":
        """Coverage by parameter, and each Bayesian method's ranks against uniform ones."""
        ranked = list(self.overview.index[self.overview["rank_p"].notna()])
        labels = list(self.table.index.unique("parameter"))
        size = (6.0 + 3.6 * len(ranked), max(3.2, 1.5 + 0.26 * len(labels)))
        figure, axes = new_figure(1, 1 + len(ranked), size, simulated=True)
        left, count = axes[0, 0], self.overview["replications"].max()
        band = stats.binom.interval(0.95, count, self.level)
        left.axvspan(*np.divide(band, count), color="0.9", label="chance, 95%")
        for at, method in enumerate(self.overview.index):
            coverage = self.table.loc[method, "coverage"].reindex(labels)
            height = np.arange(len(labels)) + 0.5 * ((at + 0.5) / len(self.overview) - 0.5)
            left.plot(coverage, height, "o", markersize=4, label=plain(method))
        left.set_yticks(range(len(labels)), map(plain, labels), fontsize=8)
        left.invert_yaxis()
        left.set_xlabel(f"Coverage of {self.level:.0%} intervals")
        figure.legend(loc="outside lower center", ncols=5, frameon=False)
        for panel, method in zip(axes[0, 1:], ranked, strict=True):
            self._plot_ranks(panel, method)
        return figure

    def exhibits(self) -> list[Exhibit]:
        return [*super().exhibits(), Exhibit("Bias, RMSE and coverage (simulated)", self.table)]

    @property
    def _shown(self) -> pd.DataFrame:
        return self.overview

    @cached_property
    def _scored(self) -> pd.DataFrame:
        rows = self.results
        covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
        return rows.assign(miss=rows["estimate"] - rows["truth"], covered=covered)

    def _plot_ranks(self, panel: Any, method: str) -> None:
        grid, part = np.linspace(0, 1, 101), self.results[self.results["method"] == method]
        count = part["replication"].nunique()
        low, high = np.divide(stats.binom.interval(0.99, count, grid), count) - grid
        panel.fill_between(grid, low, high, color="0.9")
        for _, ranks in part.groupby("parameter")["rank"]:
            shares = np.mean(ranks.to_numpy()[:, None] <= grid, axis=0)
            panel.plot(grid, shares - grid, color=PALETTE[0], alpha=0.6, linewidth=0.8)
        title = f"{method}: a line for each parameter, and where 99% fall by chance"
        panel.set_title(plain(fill(title, 40)), fontsize=10)
        panel.set(xlabel="The truth's rank in the posterior", ylabel="Excess share at or below")

    def _ranks(self, method: str, row: pd.Series) -> Verdict:
        table, passed = self.table.loc[method], bool(row["rank_p"] >= _SIGNIFICANCE)
        message = f"The true values' ranks are uniform, as they must be (p = {row['rank_p']:.2g})."
        if not passed:
            wrong = table.index[table["rank_p"] * len(table) < _SIGNIFICANCE]
            message = (
                f"The true values' ranks are not uniform for {listing(wrong)} (p = "
                f"{row['rank_p']:.2g}). The likelihood, the simulator or the sampler is wrong."
            )
        return Verdict(f"{method}, ranks", passed, message)

    def _coverage(self, method: str, row: pd.Series) -> Verdict:
        table = self.table.loc[method]
        hits = (table["coverage"] * table["replications"]).round()
        chance = stats.binom.cdf(hits, table["replications"], self.level)
        short = table.index[chance * len(table) < _SIGNIFICANCE]
        message = (
            f"Its {self.level:.0%} intervals hold the truth {row['coverage']:.1%} of the time "
            f"(Monte Carlo error {row['coverage_error']:.1%})."
        )
        if len(short):
            message += (
                f" They miss too often for {listing(short)}; the lowest coverage is "
                f"{row['lowest']:.0%}, for {row['lowest_for']}."
            )
        elif row["replications"] < _FEW:
            message += " So few panels can show only a gross fault."
        if row["troubled"]:
            message += f" {row['troubled']} fit(s) diverged or did not converge, and are included."
        return Verdict(f"{method}, coverage", not len(short), message)


def uniformity(ranks: Any) -> float:
    """The p-value of uniform `ranks`, by Cramér-von Mises tests of their location and spread."""
    if len(ranks) < 2:
        return np.nan
    views = np.asarray(ranks), np.abs(2 * np.asarray(ranks) - 1)
    return min(1.0, 2 * min(stats.cramervonmises(view, "uniform").pvalue for view in views))


def calibrate(
    model: Model | Fit,
    methods: str | Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    replications: int = 200,
    parameters: Mapping[str, Any] | None = None,
    level: float = 0.95,
    seed: int = 0,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
    **options: Any,
) -> Calibration:
    """Simulate panels like the model's, fit each by every method, and compare with the truth.

    Parameters
    ----------
    model
        The model, or a fit, which also gives the method.
    methods
        One method, a list, or a mapping from methods to their options. In a mapping, the option
        `method` lets any name stand for a method.
    replications
        How many panels to simulate.
    parameters
        The true values, or `{}` for the simulator's defaults. Without them, each panel's are drawn
        from the priors, which stay as they are on the model's own panel.
    level
        The probability of the intervals.
    seed
        The same seed gives the same result.
    workers
        Where the work runs: a number of processes, or a Dask client. By default, on every core.
    checkpoint
        A folder that keeps finished pieces, so that an interrupted run resumes.
    progress
        Whether to show progress bars.
    options
        The options of a single method.

    Returns
    -------
    Calibration
        Bias and coverage by parameter in `table`, and by method in `overview`. It prints its
        verdicts and has `plot()`.

    Examples
    --------
    >>> found = ib.calibrate(model, "ml", replications=3, parameters={"beta": 0.4}, workers=1)
    """
    if isinstance(model, Fit):
        if methods is None:
            require_repeatable(model)
            own = {k: v for k, v in model.settings.items() if k not in _SHORT.get(model.method, ())}
            methods, options = model.method, own | options
        model = model.model
    chosen = _methods(model, methods or "nuts", options)
    require_count("replications", replications, least=2)
    require_count("seed", seed, least=0)
    require_level(level)
    count = max(replications, EXAMPLES)
    seeds = [int(each) for each in np.random.SeedSequence(seed).generate_state(count)]
    truths: list[Any]
    if parameters is None:
        draws = draw_prior(model.build(), count, seed)
        truths = [draws.isel(draw=[at]) for at in range(count)]
    else:
        model.simulate(seeds[0], **parameters)  # A misspelt name is one error, not hundreds.
        truths = [dict(parameters)] * count
    examples = list(zip(truths, seeds, strict=True))[:EXAMPLES]
    design = Design(model, chosen, level, examples, fingerprint((model, examples)))
    done = run_pieces(
        replicate,
        {at: (design, truths[at], seeds[at]) for at in range(replications)},
        label="Calibrating",
        workers=workers,
        checkpoint=checkpoint,
        progress=progress,
    )
    failed = [(name, at, reason) for at, reason in done.failures.items() for name in chosen]
    parts = []
    for name in chosen:
        for at, found in done.results.items():
            if isinstance(found[name], str):
                failed.append((name, at, found[name]))
            else:
                parts.append(pd.DataFrame({"method": name, "replication": at, **found[name]}))
    failures = pd.DataFrame(failed, columns=["method", "replication", "reason"])
    if not parts:
        raise EstimationError(f"No replication gave a result. The first failed so: {failed[0][2]}")
    results = pd.concat(parts, ignore_index=True).dropna(subset="truth")
    # What the model fixes, such as a covariance's zeros, is not an estimate.
    results = results[(results["se"] != 0) | ~np.isclose(results["estimate"], results["truth"])]
    return Calibration(model, results, failures, level, from_priors=parameters is None)


def _methods(model: Any, methods: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(methods, str):
        methods = {methods: options}
    elif options:
        raise OptionError("With several methods, give options by method: {'nuts': {'draws': 500}}.")
    elif not isinstance(methods, Mapping):
        methods = {method: {} for method in methods}
    chosen = {}
    for name, given in methods.items():
        method = given.get("method", name)
        own = {key: value for key, value in given.items() if key not in _NOT_OPTIONS}
        short = _SHORT[method] if method in BAYESIAN else {}
        chosen[str(name)] = method, settings_for(model, method, short | own)
    return chosen
