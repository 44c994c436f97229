"""Does a result rest on a few firms?"""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data_prep.errors import OptionError, listing, require_count, require_level
from ..inference import removals
from ..inference.estimators import Folder, Workers
from ..inference.execution.parallel import run_pieces
from ..inference.registry import require_repeatable
from ..inference.result import Fit
from ..inference.sampling.convergence import Verdict
from ..models.base import require_known
from .figures import PALETTE, Exhibit, new_figure, plain
from .findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FRAGILE, _MOST = 0.01, 0.2  # shares of the firms
_MOST_PANELS = 9
_COLUMNS = ["count", "share", "estimate", "lower", "upper", "confirmed", "firms"]


@dataclass(frozen=True, eq=False, repr=False)
class Influence(Findings):
    """Each firm's pull on the estimates, and the fewest firms that change a conclusion."""

    fit: Fit
    summary: pd.DataFrame
    """The fit's, for the parameters in question."""
    table: pd.DataFrame
    """By firm and parameter: how far the estimate moves when that firm is left out."""
    changes: pd.DataFrame
    """By parameter and change (`sign`, `significance`): the `count`, `share` and ids of the
    `firms` that bring it about. Where a refit was made, it has that refit's estimate and
    interval, and says whether the change was `confirmed`. A change that would take over a fifth
    of the firms has no row."""

    @property
    def title(self) -> str:
        return f"Influence of single firms on {self.fit.title.partition(':')[0]}"

    @property
    def verdicts(self) -> tuple[Verdict, ...]:  # type: ignore[override]
        return tuple(map(self._verdict, self.table.columns))

    def plot(self) -> "Figure":
        """The firms in order of their influence, in standard errors, with the strongest named."""
        scaled = self.table / self.summary["se"]
        shown = scaled.loc[:, scaled.columns.isin(scaled.abs().max().nlargest(_MOST_PANELS).index)]
        rows, columns = -(-shown.shape[1] // 3), min(shown.shape[1], 3)
        size = (3.6 * max(columns, 1.5), 0.4 + 2.7 * rows)
        figure, axes = new_figure(rows, columns, size, simulated=self.fit.model.panel.simulated)
        for panel, (label, moves) in zip(axes.flat, shown.items(), strict=False):
            moves = moves.dropna().sort_values()
            panel.axhline(0, color="0.7", linewidth=0.8)
            panel.plot(np.arange(len(moves)), moves, ".", color=PALETTE[0], markersize=4)
            for at, offset, side in ((0, 5, "left"), (len(moves) - 1, -5, "right")):
                name, place = plain(fill(str(moves.index[at]), 24)), (at, moves.iloc[at])
                panel.annotate(
                    name,
                    place,
                    (offset, 0),
                    textcoords="offset points",
                    ha=side,
                    va="center",
                    fontsize=8,
                )
            panel.set_title(plain(fill(str(label), 36)), fontsize=10)
            panel.set_xlabel("firms, in order of influence")
            panel.margins(y=0.1)
        for unused in axes.flat[shown.shape[1] :]:
            unused.set_visible(False)
        figure.supylabel("change without the firm,\nin standard errors", fontsize=10)
        return figure

    def exhibits(self) -> list[Exhibit]:
        caption = "Estimates and intervals are those of the refit without these firms."
        more = Exhibit(
            "The fewest firms that change a conclusion", self.changes[_COLUMNS[:-1]], caption
        )
        return [*super().exhibits(), *([more] if len(self.changes) else [])]

    def _verdict(self, label: str) -> Verdict:
        moves, firms = self.table[label] / self.summary["se"][label], len(self.table)
        parts = [
            f"Leaving out firm {moves.abs().idxmax()} moves it most, by {moves.abs().max():.2f} "
            "standard errors."
        ]
        own = self.changes[self.changes.index.get_level_values("parameter") == label]
        significant = self.summary["lower"][label] > 0 or self.summary["upper"][label] < 0
        fragile = False
        for (_, change), row in own.iterrows():
            effect = "becomes significant" if not significant else "is no longer significant"
            effect = "changes sign" if change == removals.SIGN else effect
            without = f"Without {row['count']} of {firms} firms ({listing(row['firms'], 3)})"
            if pd.isna(row["confirmed"]):
                parts.append(f"{without} it probably {effect}; no refit has checked that.")
            elif row["confirmed"]:
                parts.append(f"{without} it {effect}: a refit gives {row['estimate']:.3g}.")
            else:
                parts.append(f"A refit without {row['count']} firms did not change its {change}.")
            # The sign of an estimate that is not significant is no conclusion.
            conclusion = significant or change == removals.SIGNIFICANCE
            few = row["count"] <= max(1, _FRAGILE * firms)
            fragile |= conclusion and few and (pd.isna(row["confirmed"]) or row["confirmed"])
        if own.empty:
            parts.append(
                "No set of up to a fifth of the firms is predicted to change its sign or "
                "significance."
            )
        return Verdict(label, not fragile, " ".join(parts))


def influence(
    fit: Fit,
    var_names: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    refits: int | None = None,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Influence:
    """Each firm's influence, and the fewest firms whose removal changes a sign or a significance.

    The firms are removed in order of their own influence, so a smaller set may exist. A
    parameter fails if 1% of the firms, or a single firm, decide whether it is significant.

    Parameters
    ----------
    fit
        Of any method. Significance is judged by its own intervals.
    var_names
        Variables, or labels such as `"beta[log(rd)]"`. By default the regressors' coefficients,
        or all parameters of a model that has none.
    level
        The intervals' probability.
    refits
        How many of the predicted changes to confirm by refitting, those that take the fewest
        firms first: by default 12, and 2 for a posterior.
    workers, checkpoint, progress
        As for `fit`.

    Returns
    -------
    Influence
        Each firm's influence in `table`, and the decisive firms in `changes`. It prints its
        verdicts and has `plot()`.

    Examples
    --------
    >>> changes = ib.influence(fit, refits=1, workers=1).changes
    """
    if not isinstance(fit, Fit):
        raise OptionError(f"influence takes a result of fit(model, method), not {fit!r:.60}.")
    require_repeatable(fit)
    require_level(level)
    refits = (2 if fit.bayesian else 12) if refits is None else refits
    require_count("refits", refits, least=0)
    where: dict[str, Any] = {"workers": workers, "checkpoint": checkpoint, "progress": progress}
    summary = _chosen(fit, var_names, level)
    names = list(dict.fromkeys(label.partition("[")[0] for label in summary.index))
    table = removals.firm_changes(fit, names, **where)[summary.index]
    by_firm, most = " by firm " in fit.errors, max(1, int(_MOST * len(table)))
    predicted = (
        removals.Removal.predicted(table[label], row, change, by_firm, most)
        for label, row in summary.iterrows()
        for change in (removals.SIGNIFICANCE, removals.SIGN)
    )
    found = {(each.label, each.change): each for each in predicted if each}
    shared, tries = (fit.model, fit.method, fit.settings, level), 2 if fit.bayesian else 8
    first = sorted(found, key=lambda key: found[key].count)[:refits]
    pieces = {key: (*shared, found[key], tries) for key in first}
    done = run_pieces(removals.confirm, pieces, label="Refitting", **where)
    rows = []
    for key, each in found.items():
        row = {"count": each.count, "confirmed": None} | done.results.get(key, {})
        rows.append(
            row | {"share": row["count"] / len(table), "firms": list(each.order[: row["count"]])}
        )
    index = pd.MultiIndex.from_tuples(list(found), names=["parameter", "change"])
    return Influence(fit, summary, table, pd.DataFrame(rows, index, _COLUMNS))


def _chosen(fit: Fit, var_names: str | Sequence[str] | None, level: float) -> pd.DataFrame:
    """The summary's rows in question, without those that have no error."""
    wanted = [var_names] if isinstance(var_names, str) else list(var_names or ())
    summary = fit.summary(level, list(dict.fromkeys(str(x).partition("[")[0] for x in wanted)))
    require_known("parameter", [x for x in wanted if "[" in x], summary.index)
    if not wanted:
        wanted = [label for each in fit.model.regressors() for label in each.labels]
    variables = summary.index.str.partition("[").get_level_values(0)
    named = summary.index.isin(wanted) | variables.isin(wanted)
    summary = summary[(named | ~named.any()) & (summary["se"] > 0)]
    if summary.empty:
        raise OptionError("None of these parameters has a standard error to judge influence by.")
    return summary
