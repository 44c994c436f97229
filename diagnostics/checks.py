"""Can this fit be trusted? Convergence and predictive checks, each with a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..data_prep.errors import OptionError, listing, require_choice, require_count
from ..inference.predictive import predictor
from ..inference.result import Fit
from ..inference.sampling import convergence
from ..inference.sampling.convergence import Verdict
from ..models.base import Discrepancy, Model
from ..models.custom import Detached
from .figures import PALETTE, Exhibit, new_figure, plain
from .findings import Findings
from .prior_predictive import GIVEN, graph_features, prior_features

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAIL = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Check(Findings):
    """The verdicts on one fit, or on a model's priors."""

    model: Model
    fit: Fit | None
    verdicts: tuple[Verdict, ...]
    discrepancies: tuple[Discrepancy, ...] = ()
    """Features of the data beside those of replicates from the posterior."""
    prior_discrepancies: tuple[Discrepancy, ...] = ()

    @property
    def title(self) -> str:
        return self.fit.title if self.fit else f"The priors of {self.model._title}"

    @property
    def table(self) -> pd.DataFrame:
        """`passed` and `verdict`, by check."""
        rows = [(each.name, each.passed, each.message) for each in self.verdicts]
        return pd.DataFrame(rows, columns=["check", "passed", "verdict"]).set_index("check")

    def plot(self, kind: str | None = None) -> "Figure":
        """Each feature of the data against its replicates from the `"posterior"` or `"prior"`."""
        kind = kind or ("posterior" if self.fit else "prior")
        require_choice("kind", kind, ("posterior", "prior"))
        features = self.prior_discrepancies if kind == "prior" else self.discrepancies
        if not features:
            raise OptionError(f"Only a Bayesian fit has a {kind} predictive check to plot.")
        return _plot(features, f"replicated from the {kind}", self.model.panel.simulated)

    def exhibits(self) -> list[Exhibit]:
        if self.fit and not self.discrepancies:
            return [Exhibit(self.title, self.table)]
        return super().exhibits()


def check(fit: Fit | Model, *, draws: int = 500, seed: int = 0) -> Check:
    """Judge a fit, or a model before it is fitted.

    A model gets the prior predictive check. A Bayesian fit also gets R-hat, effective sample size,
    divergences and the model's posterior predictive checks. A classical fit gets its optimiser's
    verdict and its warnings.

    Parameters
    ----------
    fit
        A fit of any method, or a model.
    draws
        How many replicated panels the predictive checks use.
    seed
        The same seed gives the same result.

    Returns
    -------
    Check
        It prints its verdicts, and has `table` and `plot()`.

    Examples
    --------
    >>> verdicts = ib.check(fit).verdicts
    """
    if not isinstance(fit, Fit | Model):
        raise OptionError(f"check takes a model or a result of fit(model), not {fit!r:.60}.")
    require_count("draws", draws, least=100)
    require_count("seed", seed, least=0)
    if isinstance(fit, Model):
        prior = prior_features(fit, draws, seed)
        return Check(fit, None, _prior_verdict(prior), (), tuple(prior))
    if not fit.bayesian:
        outcome = "reached its solution" if fit.converged else "did not converge"
        verdict = Verdict("Convergence", fit.converged, f"The estimator {outcome}.")
        notes = (Verdict("Warning", False, text) for text in fit.warnings)
        return Check(fit.model, fit, (verdict, *notes))
    sampling = convergence.verdicts(fit.sampled, fit.parameters)
    if isinstance(fit.model, Detached):
        features, prior = [], []
        sampling.append(Verdict("Predictive checks", False, fit.model.about["advice"]))
    else:
        features, prior = _features(fit, draws, seed), prior_features(fit.model, draws, seed)
    said = {verdict.message for verdict in sampling}
    verdicts = (
        *sampling,
        *_prior_verdict(prior),
        *map(_posterior_verdict, features),
        *(Verdict("Warning", False, text) for text in fit.warnings if text not in said),
    )
    return Check(fit.model, fit, verdicts, tuple(features), tuple(prior))


def _features(fit: Fit, draws: int, seed: int) -> list[Discrepancy]:
    if predictor(fit, "discrepancies") is not fit.model:
        return graph_features(fit, draws, seed)
    return fit.model.discrepancies(fit.thinned(draws), np.random.default_rng(seed))


def _share_above(feature: Discrepancy) -> float:
    observed, replicated = feature.observed, feature.replicated
    return float(np.mean(replicated > observed) + np.mean(replicated == observed) / 2)


def _figures(feature: Discrepancy) -> str:
    low, high = np.quantile(feature.replicated, [_TAIL, 1 - _TAIL], method="nearest")
    return (
        f"The data have {np.median(feature.observed):.3g}, and the model's replicates {low:.3g} "
        f"to {high:.3g} ({_share_above(feature):.0%} of them are higher)."
    )


def _posterior_verdict(feature: Discrepancy) -> Verdict:
    passed = _TAIL <= _share_above(feature) <= 1 - _TAIL
    conclusion = (
        "The model reproduces this." if passed else f"The model misses this. {feature.advice}"
    )
    name = f"Posterior predictive, {feature.name}"
    return Verdict(name, passed, f"{_figures(feature)} {conclusion}")


def _prior_verdict(features: Sequence[Discrepancy]) -> tuple[Verdict, ...]:
    if not features:
        return ()
    missed = [each for each in features if not _TAIL <= _share_above(each) <= 1 - _TAIL]
    message = "The priors allow data like these, in the level and spread of what is modelled."
    if features[0].name.endswith(GIVEN):
        message += " The fixed effects are held at their values in the data."
    if missed:
        message = (
            f"The priors hardly allow the {listing(each.name for each in missed)}. "
            f"{_figures(missed[0])} {missed[0].advice}"
        )
    if overflowed := np.mean(np.isinf([each.replicated for each in features]).any(axis=0)):
        message += f" {overflowed:.0%} of their panels overflow."
    return (Verdict("Prior predictive", not missed, message),)


def _plot(features: Sequence[Discrepancy], label: str, simulated: bool) -> "Figure":
    count = len(features)
    rows, columns = -(-count // 3), min(count, 3)
    size = (3.2 * max(columns, 1.5), 0.3 + 2.3 * rows)
    figure, axes = new_figure(rows, columns, size, simulated=simulated)
    for panel, each in zip(axes.flat, features, strict=False):
        replicated = each.replicated[np.isfinite(each.replicated)]
        ends = [np.quantile(x, [0.005, 0.995]) for x in (each.observed, replicated) if len(x)]
        low, high = np.min(ends), np.max(ends)
        bins = np.histogram_bin_edges([low, high], 30)
        if low > 0 and high > 100 * low:
            bins = np.geomspace(low, high, 31)
            panel.set_xscale("log")
        else:
            panel.locator_params(axis="x", nbins=4)
        panel.hist(replicated, bins, alpha=0.6, color=PALETTE[0], label=label)
        if np.ptp(each.observed) > bins[1] - bins[0]:
            panel.hist(each.observed, bins, alpha=0.6, color=PALETTE[1], label="observed")
        else:
            panel.axvline(np.median(each.observed), color=PALETTE[1], label="observed")
        panel.set_title(plain(fill(each.name, 36)), fontsize=10)
        panel.set_yticks([])
    for unused in axes.flat[count:]:
        unused.set_visible(False)
    entries = axes[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=2, frameon=False)
    return figure
