"""The distributions that the investment model's generative form needs and PyMC lacks."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.linalg import solve_triangular

from ..priors import Prior
from .likelihood import firm_scales
from .wild_years import KNEE, tame, untame


def firm_history(
    name: str,
    mean: Any,
    loadings: Any,
    nu: Any,
    seen: np.ndarray,
    stretch: Any = None,
    **options: Any,
) -> Any:
    """`FirmHistory`: each firm's years as one normal or Student-t vector, without its gaps.

    The vector is `mean`, (firm, year, series), plus `loadings`, (year, series, shock), times
    independent shocks of variance one. With `nu`, a firm's shocks share a random scale. With
    `stretch`, (series,), that product is stretched as `wild_years` says. Where `seen`,
    (firm, year), is false, the density ignores the value and draws are zero.
    """
    inside = np.repeat(seen, 4, axis=1).astype(float)
    patterns, pattern = np.unique(inside, axis=0, return_inverse=True)
    cells, eye = inside.sum(axis=1), np.eye(inside.shape[1])
    given = {"()": nu, "(series)": stretch}
    given = {shape: each for shape, each in given.items() if each is not None}

    def logp(value: Any, mean: Any, loadings: Any, *tails: Any) -> Any:
        flat = loadings.reshape((len(eye), -1))
        # A gap becomes a cell of variance one that is zero, which adds nothing to the sums below.
        kept = patterns[:, :, None] * patterns[:, None, :]
        roots = pt.linalg.cholesky(kept * (flat @ flat.T) + (1 - kept) * eye, on_error="nan")
        whiteners = solve_triangular(roots, eye, lower=True, b_ndim=2)
        errors = (value - mean) * seen[..., None]
        volume = pt.log(pt.diagonal(roots, axis1=1, axis2=2)).sum(axis=-1)[pattern]
        if stretch is not None:
            errors, slopes = tame(errors, KNEE * pt.sqrt((loadings**2).sum(axis=-1)), tails[-1])
            volume -= pt.log(slopes).sum(axis=(1, 2))
        errors = errors.reshape(inside.shape)
        distance = ((whiteners[pattern] * errors[:, None, :]).sum(axis=-1) ** 2).sum(axis=-1)
        if nu is None:
            return -(distance + cells * np.log(2 * np.pi)) / 2 - volume
        df = tails[0]
        constant = pt.gammaln((df + cells) / 2) - pt.gammaln(df / 2)
        constant -= cells / 2 * pt.log((df - 2) * np.pi)
        return constant - (df + cells) / 2 * pt.log1p(distance / (df - 2)) - volume

    def random(mean: Any, loadings: Any, *tails: Any, rng: Any, size: Any) -> np.ndarray:
        loadings = loadings.reshape(loadings.shape[-3:])
        shocks = rng.standard_normal((len(seen), loadings.shape[-1]))
        shocks *= firm_scales(np.inf if nu is None else tails[0].item(), len(seen), rng)[:, None]
        errors = np.einsum("ysk,fk->fys", loadings, shocks)
        if stretch is not None:
            errors = untame(errors, KNEE * np.linalg.norm(loadings, axis=-1), tails[-1])
        return (mean + errors) * seen[..., None]

    return pm.CustomDist(
        name,
        mean,
        loadings,
        *given.values(),
        logp=logp,
        random=random,
        signature=",".join(["(year,series),(year,series,shock)", *given]) + "->(year,series)",
        class_name="FirmHistory",
        **options,
    )


def first_positive(name: str, prior: Prior, dims: str) -> Any:
    """A vector with `prior`, cut off at zero in its first element."""
    size = len(pm.modelcontext(None).coords[dims])
    lower, upper = (np.broadcast_to(each, size).copy() for each in prior.scipy().support())
    if lower[0] >= 0:
        return prior.create(name, dims)
    lower[0], arguments = 0, prior.arguments
    if prior.distribution == "Uniform":
        return Prior("Uniform", lower=lower, upper=upper).create(name, dims)
    cut = Prior("TruncatedNormal", mu=arguments["mu"], sigma=prior.spread, lower=lower, upper=upper)
    if prior.distribution in ("Normal", "TruncatedNormal"):
        bounds = {"lower": lower, "upper": upper}
        return Prior("TruncatedNormal", **arguments | bounds).create(name, dims)
    law, shares = prior.scipy(), prior.scipy().sf(lower)
    return pm.CustomDist(
        name,
        logp=lambda x: pt.switch(x > lower, pm.logp(prior.dist(), x) - np.log(shares), -np.inf),
        random=lambda rng, size: law.isf(shares * rng.random(size)),
        support_point=lambda rv, size: pt.as_tensor(law.isf(shares / 2)),
        default_transform=cut._interval(),
        class_name=f"Truncated{prior.distribution}",
        dims=dims,
    )


def either_sign(name: str, prior: Prior) -> Any:
    """A number whose size has `prior`, and whose sign is as likely to be either."""
    if prior.distribution == "HalfNormal":
        return pm.Normal(name, 0, prior.arguments["sigma"])
    law = prior.scipy()
    return pm.CustomDist(
        name,
        logp=lambda value: pm.logp(prior.dist(), abs(value)) - np.log(2),
        random=lambda rng, size: rng.choice([-1, 1], size or ()) * law.rvs(size or (), rng),
        support_point=lambda rv, size: pt.full_like(rv, law.median()),
        class_name=f"Signed{prior.distribution}",
    )
