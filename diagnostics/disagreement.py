"""Where a posterior and a classical estimate differ, and what might explain it."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from ..inference.estimators import methods
from ..inference.labels import flatten, labels
from ..inference.result import Fit
from ..inference.uncertainty import honesty
from ..models.cautions import Caution
from ..models.custom import has_own_graph
from .foreign import is_foreign
from .power_scaling import THRESHOLD, can_scale, power_scaling

_MOST_GAP = 1.0  # in the larger of the two standard errors
_MOST_RATIO = 1.5
_RATIO_WORDS = "times as large"
_GAP_WORDS = "standard errors"
_SKEWED = 0.5
_LITTLE_LEARNT = 0.5  # the posterior's spread over the prior's
_ONE_MODE = 0.95  # a mode this heavy leaves the others too little to explain a gap
COLUMNS = ["parameter", "bayesian", "classical", "difference", "evidence"]


def disagreements(
    fits: Mapping[str, Fit], table: pd.DataFrame, var_names: Sequence[str] | None
) -> pd.DataFrame:
    """A row for each parameter on which a Bayesian and a classical fit of a model differ."""
    rows = []
    for name, bayes in fits.items():
        rivals = {
            k: f for k, f in fits.items() if not f.bayesian and type(f.model) is type(bayes.model)
        }
        names = [each for each in var_names or bayes.parameters if each in bayes.variables]
        if not (bayes.bayesian and rivals and names):
            continue
        clues = None
        for other, classical in rivals.items():
            for label, difference in _differences(table[name], table[other], other).items():
                clues = _clues(bayes, names) if clues is None else clues
                evidence = [*clues[label], *_pair_clues(bayes, classical, label, difference)]
                rows.append((label, name, other, difference, "; ".join(evidence)))
    return pd.DataFrame(rows, columns=COLUMNS).set_index(COLUMNS[:3])


def same_rows(first: Fit, second: Fit) -> bool:
    """Whether two fits use the same firm-years."""

    def rows(fit: Fit) -> tuple[float, frozenset]:
        panel = fit.model.panel
        ids = fit.model.sample.frame[[panel.firm, panel.year]]
        return fit.statistics["n_obs"], frozenset(ids.itertuples(index=False, name=None))

    if is_foreign(first) or is_foreign(second):
        return first.statistics["n_obs"] == second.statistics["n_obs"]
    return rows(first) == rows(second)


def _differences(bayes: pd.DataFrame, classical: pd.DataFrame, name: str) -> dict[str, str]:
    gaps = (classical["estimate"] - bayes["estimate"]) / np.fmax(bayes["se"], classical["se"])
    found = {}
    for label in gaps.index[np.isfinite(gaps) & (bayes["se"] > 1e-12 * bayes["estimate"].abs())]:
        gap, ratio, parts = gaps[label], classical["se"][label] / bayes["se"][label], []
        if abs(gap) > _MOST_GAP:
            parts.append(
                f"{name} is {abs(gap):.1f} {_GAP_WORDS} {'higher' if gap > 0 else 'lower'}"
            )
        if ratio > _MOST_RATIO or ratio < 1 / _MOST_RATIO:
            whose = "its error" if parts else f"the error of {name}"
            parts.append(f"{whose} is {ratio:.2g} {_RATIO_WORDS}")
        if parts:
            found[label] = " and ".join(parts)
    return found


def _clues(fit: Fit, names: Sequence[str]) -> dict[str, list[str]]:
    """What the posterior alone suggests, by parameter."""
    draws = np.concatenate(flatten(fit.posterior, names))
    power = power_scaling(fit, names) if can_scale(fit) else None
    prior = _prior_spreads(fit, names)
    clues: dict[str, list[str]] = {}
    for label, values in zip(labels(fit.posterior, names), draws.T, strict=True):
        clues[label] = found = []
        if power is not None and (influence := power["prior"][label]) >= THRESHOLD:
            found.append(f"the prior matters (sensitivity {influence:.2f})")
        if (kept := values.std() / prior.get(label, np.inf)) > _LITTLE_LEARNT:
            found.append(f"weakly identified (the posterior has {kept:.0%} of the prior's spread)")
        if (
            np.ptp(values) > 1e-9 * np.abs(values).max()
            and abs(skew := stats.skew(values)) > _SKEWED
        ):
            found.append(f"the posterior is skewed ({skew:.1f}), so its mean is not its peak")
        if fit.modes is not None and fit.modes["weight"].max() < _ONE_MODE:
            found.append("the posterior has several modes")
    return clues


def _pair_clues(bayes: Fit, classical: Fit, label: str, difference: str) -> list[str]:
    found = [f"{fit.method} did not converge" for fit in (bayes, classical) if not fit.converged]
    if not same_rows(bayes, classical):
        sizes = " and ".join(f"{fit.statistics['n_obs']:,}" for fit in (bayes, classical))
        found.append(f"different rows ({sizes})")
    options = bayes.model.options
    if other := [k for k, v in classical.model.options.items() if repr(v) != repr(options[k])]:
        found.append(f"the models differ in {', '.join(other)}")
    warned = (each for each in map(Caution.of, classical.warnings) if each.concerns(label))
    found += [f"{classical.method} warns: {each.headline}" for each in warned]
    if _RATIO_WORDS in difference and classical.errors not in ("standard", "asymptotic"):
        kind, by, clusters = classical.errors.partition(" (")[0].partition(" by ")
        words = f"{kind.partition(' to ')[0]} errors{by}{clusters}"
        found.append(f"{classical.method} has {words}, while the posterior trusts the model")
        honest = honesty.jackknifed(bayes)
        if honest is not None and label in honest["element"]:
            se = float(honest["se"].sel(element=label))
            found.append(f"the posterior's own jackknife error is {se:.3g}")
    method = methods(classical.model).get(classical.method)
    if method and method.assumes and (_GAP_WORDS in difference or not found):
        found.append(
            f"{bayes.method} assumes that {bayes.model.assumption}, whereas {classical.method} "
            f"assumes that {method.assumes}"
        )
    shape = (
        f"{classical.method} gives the likelihood's peak and its curvature there, whereas "
        f"{bayes.method} averages over the whole posterior"
    )
    return found or [shape]


def _prior_spreads(fit: Fit, names: Sequence[str]) -> dict[str, float]:
    spreads: dict[str, float] = {}
    for name in () if has_own_graph(fit.model) else set(names) & set(fit.model.priors):
        each = np.broadcast_to(fit.model.priors[name].spread, fit.posterior[name].shape[2:])
        spreads |= dict(zip(labels(fit.posterior, [name]), each.ravel(), strict=True))
    return spreads
