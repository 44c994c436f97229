"""R-hat, effective sample size and divergences, and what they say in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..labels import flatten, labels
from ..mixing import mixing as mixing

MAX_R_HAT = 1.01
MIN_ESS = 400
# Among hundreds of firm-level values, a few pass 1.01 by chance alone.
MAX_OTHER_R_HAT = 1.05


@dataclass(frozen=True)
class Verdict:
    """One check of a fit."""

    name: str
    passed: bool
    message: str


def verdicts(idata: xr.DataTree, parameters: Sequence[str]) -> list[Verdict]:
    """Judge a Bayesian fit's sampling."""
    found = [_r_hat(idata, parameters), _ess(idata, parameters)]
    posterior = idata["posterior"].to_dataset()
    if broken := [name for name in parameters if not np.isfinite(posterior[name]).all()]:
        found.append(Verdict("Draws", False, f"Some draws of {broken[0]} are not finite."))
    if "diverging" in idata["sample_stats"]:
        found.append(_divergences(int(idata["sample_stats"].attrs["divergences"])))
    return found


def _worst(idata: xr.DataTree, group: str, names: Sequence[str]) -> tuple[str, float, int]:
    values = flatten(idata[group].to_dataset(), names)
    at = int(np.argmax(np.nan_to_num(values if group == "r_hat" else -values, nan=-np.inf)))
    return labels(idata[group].to_dataset(), names)[at], float(values[at]), at


def _r_hat(idata: xr.DataTree, parameters: Sequence[str]) -> Verdict:
    if idata["posterior"].sizes["chain"] < 2:
        return Verdict("R-hat", False, "One chain cannot show convergence. Use chains=4.")
    everything = [str(name) for name in idata["r_hat"].data_vars]
    for names, limit in ((parameters, MAX_R_HAT), (everything, MAX_OTHER_R_HAT)):
        label, value, at = _worst(idata, "r_hat", names)
        if not value <= limit:
            draws = flatten(idata["posterior"].to_dataset(), names)[..., at]
            means = draws.mean(axis=1)
            apart = np.ptp(means) > 2 * draws.std(axis=1).min()
            remedy = "They may sit in different modes." if apart else "Raise draws and tune."
            return Verdict(
                "R-hat",
                False,
                f"The chains disagree about {label}: R-hat is {value:.3f}, above {limit}, and "
                f"their means are {', '.join(f'{mean:.3g}' for mean in means)}. {remedy}",
            )
    label, value, _ = _worst(idata, "r_hat", parameters)
    return Verdict("R-hat", True, f"The chains agree: the largest R-hat is {value:.3f} ({label}).")


def _ess(idata: xr.DataTree, parameters: Sequence[str]) -> Verdict:
    cases = [
        (*_worst(idata, group, parameters)[:2], part)
        for group, part in (("ess", "bulk"), ("ess_tail", "tail"))
    ]
    label, value, part = min(cases, key=lambda case: case[1])
    figure = f"the smallest effective sample size is {value:,.0f} ({label}, {part})"
    if value >= MIN_ESS:
        return Verdict("ESS", True, f"There are enough draws: {figure}.")
    return Verdict(
        "ESS",
        False,
        f"Too few draws to trust the intervals: {figure}, under {MIN_ESS}. Raise draws.",
    )


def _divergences(count: int) -> Verdict:
    if not count:
        return Verdict("Divergences", True, "The sampler never diverged.")
    return Verdict(
        "Divergences",
        False,
        f"The sampler diverged {count:,} time(s), so it may have missed part of the posterior. "
        "Raise target_accept toward 0.99, or tighten the priors.",
    )
