"""Impulse responses, variance shares and covariances of one or more fits."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...inference.investment.derived import (
    covariance_fit,
    impulse_responses,
    variance_decomposition,
)
from ...inference.result import Fit
from ...models.investment.dynamics import VARIABLES
from ..comparison import name_fits
from ..figures import PALETTE, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Fits = Fit | Sequence[Fit] | Mapping[str, Fit]
_GROWTH = ("Return", "Sales growth", "Capital growth", "R&D growth")
_LEVELS = ("Cumulated return", "Log sales", "Log capital", "Log R&D")
_SOURCES = {"x": "Profitability, x", "y": "Technology, y", "noise": "Own noise"}


def plot_impulse_responses(
    fits: Fits, *, horizon: int = 8, cumulative: bool = False, level: float = 0.95
) -> "Figure":
    """The fits' `impulse_responses`, with a row for each shock."""
    named = name_fits(fits)
    figure, axes = _figure(named, 2, (10.5, 5.0), sharex=True)
    for name, fit in named.items():
        table = impulse_responses(fit, horizon, cumulative=cumulative, level=level)
        for panel, (_, path) in zip(
            axes.flat, table.groupby(level=[0, 1], sort=False), strict=True
        ):
            (line,) = panel.plot(path["estimate"].to_numpy(), marker=".", label=plain(name))
            band = path["lower"], path["upper"]
            panel.fill_between(range(len(path)), *band, color=line.get_color(), alpha=0.15, lw=0)
    for panel, title in zip(axes[0], _LEVELS if cumulative else _GROWTH, strict=True):
        panel.set_title(title, fontsize=10)
    for panel, shock in zip(axes[:, 0], "xy", strict=True):
        panel.set_ylabel(_SOURCES[shock])
    for panel in axes[1]:
        panel.set_xlabel("Years after the shock")
    return _finish(figure, axes, f"Effects of one standard deviation, with {level:.0%} bands")


def plot_variances(fits: Fits, *, level: float = 0.95) -> "Figure":
    """The shares of each series' variance that `variance_decomposition` gives.

    Parameters
    ----------
    fits
        One fit, a list, or a mapping from names to fits.
    level
        The intervals' probability.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(1999), "value", log=True)
    >>> model = ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd")
    >>> fit = ib.fit(model, "minimum-distance", starts=4, progress=False)
    >>> figure = ib.plot_variances(fit)
    """
    named = name_fits(fits)
    figure, axes = _figure(named, 1, (10.5, 2.4 + 0.15 * len(named)), sharex=True, sharey=True)
    for number, (name, fit) in enumerate(named.items()):
        table = variance_decomposition(fit, level=level)
        rows = np.arange(3) + 0.6 * ((number + 0.5) / len(named) - 0.5)
        for panel, variable in zip(axes.flat, VARIABLES, strict=True):
            part = table.xs(variable).iloc[: 3 if variable in ("q", "dk") else 2]
            at = rows[: len(part)]
            (dots,) = panel.plot(part["estimate"], at, "o", markersize=4, label=plain(name))
            panel.hlines(at, part["lower"], part["upper"], color=dots.get_color())
    for panel, title in zip(axes.flat, _GROWTH, strict=True):
        panel.set_title(title, fontsize=10)
        panel.set(xlim=(-0.04, 1.04), ylim=(2.5, -0.5), xlabel="Share of variance")
        panel.set_yticks(range(3), _SOURCES.values())
    return _finish(figure, axes, f"Estimates and {level:.0%} intervals", zero=False)


def plot_covariances(fits: Fits, *, level: float = 0.95) -> "Figure":
    """The covariances that each fit implies, beside the first fit's sample covariances.

    Parameters
    ----------
    fits
        One fit, a list, or a mapping from names to fits.
    level
        The intervals' probability.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = dp.stock_returns(example_panel(1999), "value", log=True)
    >>> model = ib.InvestmentFactorModel(panel, "stock_return", "sales", "capital", "rd")
    >>> fit = ib.fit(model, "minimum-distance", starts=4, progress=False)
    >>> figure = ib.plot_covariances(fit)
    """
    from scipy.special import ndtri

    named = name_fits(fits)
    figure, axes = _figure(named, 4, (10.5, 8.5), sharex=True)
    for number, (name, fit) in enumerate(named.items()):
        table = covariance_fit(fit, level=level).reset_index()
        for (variable, earlier), part in table.groupby(["variable", "earlier"]):
            panel, lags = axes[VARIABLES.index(variable), VARIABLES.index(earlier)], part["lag"]
            colour = PALETTE[number % len(PALETTE)]
            panel.plot(lags, part["estimate"], color=colour, label=plain(name))
            panel.fill_between(lags, part["lower"], part["upper"], color=colour, alpha=0.15, lw=0)
            if not number:
                margin = ndtri((1 + level) / 2) * part["observed_se"]
                panel.errorbar(lags, part["observed"], margin, fmt="k.", lw=0.8, label="observed")
                panel.set_title(f"{variable}[t], {earlier}[t-h]", fontsize=10)
    for panel in axes[-1]:
        panel.set_xlabel("Lag, h")
    return _finish(figure, axes, f"Covariances, with {level:.0%} intervals")


def _figure(
    named: Mapping[str, Fit], rows: int, size: tuple[float, float], **options: Any
) -> tuple["Figure", Any]:
    simulated = any(fit.model.panel.simulated for fit in named.values())
    return new_figure(rows, 4, size, simulated=simulated, **options)


def _finish(figure: "Figure", axes: Any, title: str, *, zero: bool = True) -> "Figure":
    for panel in axes.flat:
        panel.tick_params(labelsize=8)
        if zero:
            panel.axhline(0, color="0.6", lw=0.6, zorder=0)
            panel.locator_params(axis="x", integer=True)
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5, frameon=False, title=title)
    return figure
