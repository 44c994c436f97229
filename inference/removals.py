"""What leaving firms out does to the estimates: predicted from the fit, and found by refits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data_prep.errors import OptionError
from ..models.base import Model
from . import registry
from .classical.covariance import leave_out
from .classical.scores import Scores
from .labels import flatten, labels
from .result import Fit
from .uncertainty import jackknife, restating

SIGN, SIGNIFICANCE = "sign", "significance"


def firm_changes(fit: Fit, names: Sequence[str], **where: Any) -> pd.DataFrame:
    """By firm: how far each element of the variables `names` moves when that firm is left out."""
    firms, panel = fit.model.sample.firms, fit.model.panel
    if fit.bayesian:
        moves = jackknife.firm_moves(fit, np.concatenate(flatten(fit.posterior, names)))
        return pd.DataFrame(-moves, firms, labels(fit.posterior, names))
    idata = fit.idata
    if "scores" not in idata or "left" not in idata["scores"]:
        options = {"errors": "jackknife", "cluster": panel.firm, "lags": None}
        idata = restating.repeated(fit, options, **where)
    if "left_out" in idata:
        moves, kept = (
            idata["left_out"]["moves"].to_numpy(),
            list(map(str, idata["estimate"].data_vars)),
        )
        present = firms[idata["left_out"]["cluster"].to_numpy()]
    else:
        scores = Scores.from_dataset(idata["scores"].to_dataset())
        kept = idata["scores"].attrs["variables"].split()
        firm, present = pd.factorize(panel.column(panel.firm).iloc[scores.rows])
        moves = leave_out(scores, firm)
        if fixed := [name for name in names if name in scores.fixed or name not in kept]:
            raise OptionError(f"{fit.method} cannot split {', '.join(fixed)} among the firms.")
    table = pd.DataFrame(-moves, present, labels(fit.estimates, kept))
    return table.reindex(firms)[labels(fit.estimates, names)]


@dataclass(frozen=True, eq=False)
class Removal:
    """The firms whose removal is predicted to change one estimate's sign or significance."""

    label: str
    change: str
    order: Sequence[Any]
    """The firms that push in that direction, strongest first."""
    count: int
    before: tuple[float, bool]
    """The estimate, and whether its interval excludes zero."""

    @classmethod
    def predicted(
        cls, changes: pd.Series, row: pd.Series, change: str, by_firm: bool, most: int
    ) -> "Removal | None":
        """None if it would take more than `most` firms. `row` is the estimate's summary.

        Errors that are `by_firm` shrink as the firms that they owe most to leave.
        """
        estimate, significant = row["estimate"], bool(row["lower"] > 0 or row["upper"] < 0)
        outward = change == SIGNIFICANCE and not significant
        push = (changes.dropna() * np.sign(estimate) * (1 if outward else -1)).sort_values(
            ascending=False, kind="stable"
        )
        left = 1 - by_firm * (push**2).cumsum() / np.sum(push**2)
        size = abs(estimate) + push.cumsum() * (1 if outward else -1)
        reach = abs(estimate - row["lower" if estimate > 0 else "upper"]) * np.sqrt(left.clip(0))
        done = (size < 0) if change == SIGN else (size > reach) == outward
        order = push.index[push > 0][:most].tolist()
        if not done.iloc[: len(order)].any():
            return None
        return cls(
            str(changes.name), change, order, int(np.argmax(done)) + 1, (estimate, significant)
        )


def confirm(
    model: Model,
    method: str,
    settings: Mapping[str, Any],
    level: float,
    removal: Removal,
    tries: int,
) -> dict[str, Any]:
    """Refit without the first firms of `removal`, in search of the fewest that bring its change."""
    panel, (estimate, significant) = model.panel, removal.before
    too_few, enough, count = 0, len(removal.order) + 1, removal.count
    found: dict[str, Any] = {}
    for _ in range(tries):
        rest = panel.select(~panel.column(panel.firm).isin(removal.order[:count]))
        fit = registry.fit(model.replace(panel=rest), method, progress=False, **settings)
        row = fit.summary(level, removal.label.partition("[")[0]).loc[removal.label]
        same_sign = row["estimate"] * estimate > 0
        holds = bool(same_sign and (row["lower"] > 0 or row["upper"] < 0))
        changed = not same_sign if removal.change == SIGN else holds != significant
        if changed or not found.get("confirmed"):
            figures = {key: float(row[key]) for key in ("estimate", "lower", "upper")}
            found = {"count": count, **figures, "confirmed": bool(changed and fit.converged)}
        too_few, enough = (too_few, count) if changed else (count, enough)
        if enough - too_few == 1:
            break
        step = max(1, count // 4) * (-1 if changed else 2)
        bracketed = too_few and enough <= len(removal.order)
        count = (too_few + enough) // 2 if bracketed else min(max(count + step, 1), enough - 1)
    return found
