"""How far the posterior moves when the prior or the likelihood is raised to a power."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import listing
from ..inference.labels import SAMPLE_DIMS, flatten, labels
from ..inference.result import Fit
from ..inference.sampling.convergence import Verdict

THRESHOLD = 0.05  # Kallioinen, Paananen, Bürkner and Vehtari (2024), as in ArviZ.
_READINGS = {
    "conflict": "the prior and the data pull in different directions",
    "weak data": "the data say little, so the answer is largely the prior's",
}


def can_scale(fit: Fit) -> bool:
    """Whether the fit has the densities that power-scaling needs."""
    return fit.bayesian and "log_likelihood" in fit.idata and "log_prior" in fit.idata


def power_scaling(fit: Fit, names: Sequence[str]) -> pd.DataFrame:
    """By parameter: sensitivity to the `prior` and the `likelihood`, and a `diagnosis`."""
    from arviz_stats import psense

    draws = flatten(fit.posterior, names)
    varies = np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1))
    groups = {"posterior": xr.Dataset({"value": ((*SAMPLE_DIMS, "element"), draws[..., varies])})}
    for group in ("log_prior", "log_likelihood"):
        # A latent state's law is part of the model, and only the priors above it are scaled.
        parts = (x for x in fit.sampled[group].data_vars.values() if not x.attrs.get("latent"))
        sums = (x.to_numpy().reshape(*draws.shape[:2], -1).sum(-1, dtype=float) for x in parts)
        total = sum(sums, np.zeros(draws.shape[:2]))
        groups[group] = xr.Dataset({"total": (SAMPLE_DIMS, total)})
    tree = xr.DataTree.from_dict(groups)
    table = pd.DataFrame(
        0.0, pd.Index(labels(fit.posterior, names), name="parameter"), ["prior", "likelihood"]
    )
    for source in table:
        # A flat density has no weights to smooth, and nothing depends on its power.
        if np.ptp(groups[f"log_{source}"]["total"].to_numpy()) > 1e-9:
            with warnings.catch_warnings():
                # ArviZ's own use of xarray, about which a user can do nothing.
                warnings.filterwarnings("ignore", "DataTree.ds is deprecated")
                found = psense(tree, group=source, sample_dims=SAMPLE_DIMS)
            table.loc[varies, source] = found["value"].to_numpy()
    prior, likelihood = (table[source] >= THRESHOLD for source in table)
    return table.assign(diagnosis=np.select([prior & likelihood, prior], list(_READINGS), ""))


def prior_verdict(name: str, table: pd.DataFrame) -> Verdict:
    """What a fit's `power_scaling` says."""
    worst = table["prior"].idxmax()
    figure = f"{table['prior'].max():.3f} ({worst}), against a threshold of {THRESHOLD}"
    findings = [
        f"For {listing(flagged)}, {reading}."
        for diagnosis, reading in _READINGS.items()
        if len(flagged := table.index[table["diagnosis"] == diagnosis])
    ]
    if not findings:
        message = f"The priors hardly matter: the largest sensitivity to them is {figure}."
    else:
        message = (
            f"{' '.join(findings)} The largest sensitivity to the priors is {figure}. "
            "Refit under other priors to see how much that matters."
        )
    return Verdict(f"{name}, power-scaling", not findings, message)
