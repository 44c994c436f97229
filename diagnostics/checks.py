"""Can this fit be trusted? Convergence and predictive checks, each with a verdict."""

from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from innobayes.diagnostics.figures import PALETTE, new_figure, plain
from innobayes.errors import OptionError, require_count
from innobayes.inference import convergence
from innobayes.inference.convergence import Verdict
from innobayes.inference.result import Fit
from innobayes.models.base import Discrepancy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAIL = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """The verdicts on one fit."""

    fit: Fit
    verdicts: tuple[Verdict, ...]
    discrepancies: tuple[Discrepancy, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(verdict.passed for verdict in self.verdicts)

    @property
    def table(self) -> pd.DataFrame:
        """`passed` and `verdict`, by check."""
        rows = [(each.name, each.passed, each.message) for each in self.verdicts]
        return pd.DataFrame(rows, columns=["check", "passed", "verdict"]).set_index("check")

    def plot(self) -> "Figure":
        """Each feature of the data against its replicates from the posterior."""
        if not self.discrepancies:
            raise OptionError(f"A {self.fit.method} fit has no posterior predictive check to plot.")
        count = len(self.discrepancies)
        rows, columns = -(-count // 3), min(count, 3)
        size, simulated = (3.2 * columns, 2.4 * rows), self.fit.model.panel.simulated
        figure, axes = new_figure(rows, columns, size, simulated=simulated)
        for panel, each in zip(axes.flat, self.discrepancies, strict=False):
            ends = np.nanquantile([each.observed, each.replicated], [0.005, 0.995], axis=1)
            bins = np.histogram_bin_edges(ends, 30)
            panel.hist(each.replicated, bins, alpha=0.6, color=PALETTE[0], label="replicated")
            if np.ptp(each.observed) > bins[1] - bins[0]:
                panel.hist(each.observed, bins, alpha=0.6, color=PALETTE[1], label="observed")
            else:
                panel.axvline(np.median(each.observed), color=PALETTE[1], label="observed")
            panel.set_title(plain(fill(each.name, 36)), fontsize=10)
            panel.set_yticks([])
            panel.locator_params(axis="x", nbins=4)
        for unused in axes.flat[count:]:
            unused.set_visible(False)
        figure.legend(
            *axes[0, 0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=2,
            frameon=False,
        )
        return figure

    def __repr__(self) -> str:
        lines = (f"{'pass' if v.passed else 'FAIL'}  {v.name}: {v.message}" for v in self.verdicts)
        return "\n".join(
            [self.fit.title, *(fill(x, 100, subsequent_indent=" " * 6) for x in lines)]
        )


def check(fit: Fit, *, draws: int = 500, seed: int = 0) -> Check:
    """Judge a fit.

    A Bayesian fit gets R-hat, ESS, divergences, and posterior predictive checks on `draws`
    replicated panels. A classical fit gets its optimiser's verdict and its warnings.
    """
    if not isinstance(fit, Fit):
        raise OptionError(f"check takes a result of fit(model, method), not {fit!r:.60}.")
    require_count("draws", draws, least=100)
    if not fit.bayesian:
        outcome = "reached its solution" if fit.converged else "did not converge"
        verdict = Verdict("Convergence", fit.converged, f"The estimator {outcome}.")
        return Check(fit, (verdict, *(Verdict("Warning", False, text) for text in fit.warnings)))
    features = fit.model.discrepancies(fit.thinned(draws), np.random.default_rng(seed))
    verdicts = [*convergence.verdicts(fit.idata, fit.parameters), *map(_predictive, features)]
    return Check(fit, tuple(verdicts), tuple(features))


def _predictive(feature: Discrepancy) -> Verdict:
    observed, replicated = feature.observed, feature.replicated
    above = np.mean(replicated > observed) + np.mean(replicated == observed) / 2
    low, high = np.quantile(replicated, [0.025, 0.975])
    figures = (
        f"The data have {np.median(observed):.3g}, and the model's replicates {low:.3g} to "
        f"{high:.3g} ({above:.0%} of them more)."
    )
    passed = bool(_TAIL <= above <= 1 - _TAIL)
    conclusion = (
        "The model reproduces this." if passed else f"The model misses this. {feature.advice}"
    )
    return Verdict(f"Posterior predictive, {feature.name}", passed, f"{figures} {conclusion}")
