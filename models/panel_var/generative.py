"""The panel VAR as Blazsek and Escribano write it, in equations 2 to 5."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .arguments import VarArguments
from .autoregression import LedAutoregression

_ROW, _FIRM, _PAIR = ("row", "equation"), ("firm", "equation"), ("equation", "other")


def build(model: VarArguments) -> pm.Model:
    """The priors, the firms' effects, any common shocks, and the observed variables `X`."""
    layout, data, paths = model.layout, model.data, LedAutoregression(model)
    k, known = data.size, {}
    with pm.Model(coords=_coords(model)) as graph:
        p = _priors(model)
        zeta = p["zeta"]
        shock, initial, effect = (_root(model, p, x) for x in ("shock", "initial", "effect"))

        # Equation 2: all of X but z and the response to the leaders' modelled years.
        mu = pt.zeros((len(data.firm), k))
        if model.exogenous:
            mu += pm.Data("w", paths.w, dims=("row", "exogenous")) @ p["B"].T
        if model.leaders:
            earlier = pm.Data("earlier_leaders", paths.earlier, dims=("row", "leader_term"))
            mu += earlier @ p["zeta_leader"].T
        if model.year_effects:
            means = pm.Data("year_means", model.centres[:-1], dims=("year", "column"))
            mu += (means[:, :k] - means[:, k:] @ p["slopes"].T)[data.year]
        if model.common_shocks:
            start, dims = pm.Normal.dist(shape=(len(model.industries), k)), ("industry", "equation")
            path = pm.AR(
                "common_path", p["common_rho"][:, None], 1, init_dist=start, dims=(*dims, "year")
            )
            common = p["common_sigma"][:, None] * path
            if "common_level" in p:
                common += (p["common_level"] * pm.Normal("common_offset", dims=dims))[..., None]
            common = pm.Deterministic("common", common, dims=(*dims, "year"))
            mu += common[model.industry[data.firm], :, data.year]
        mu = pm.Deterministic("mu", mu, dims=_ROW)

        # A firm's effect is a = own + on_first (z[first] - initial_mean).
        weight = pt.ones(len(model.sample.firms))
        if layout.student:
            weight = pm.Gamma("weight", p["nu"] / 2, p["nu"] / 2, dims="firm")
        psi = pm.Normal("psi", dims=_FIRM) @ effect.T / pt.sqrt(weight)[:, None]
        reversion, mean = np.eye(k) - zeta, p.get("initial_mean", pt.zeros(k))
        own = p.get("drift", 0) + reversion @ mean + psi
        on_first = (
            pt.zeros((k, k)) if layout.start == "independent" else p.get("tilt", 0) + reversion
        )
        if layout.start == "fixed":
            known["first"] = pm.Data("X_first", paths.observed[data.first], dims=_FIRM)

        # Equation 3: z[t] = a + zeta z[t-1] + e[t], where z = X - mu - the leaders' terms.
        leader = p.get("zeta_leader")
        X = paths("X", mu, leader, zeta, own, on_first, mean, shock, initial, weight, **known)
        z = pm.Deterministic("z", paths.z(X, mu, leader), dims=_ROW)
        pm.Deterministic("a", own + (z[data.first] - mean) @ on_first.T, dims=_FIRM)

        pm.Deterministic("max_eigenvalue", abs(pt.linalg.eig(zeta)[0]).max())
        pm.Deterministic("omega_e", shock @ shock.T, dims=_PAIR)
        if layout.start != "fixed":
            omega_0 = pm.Deterministic("omega_0", initial @ initial.T, dims=_PAIR)
            omega_a = effect @ effect.T + on_first @ omega_0 @ on_first.T
            pm.Deterministic("omega_a", omega_a, dims=_PAIR)
    return graph


def _coords(model: VarArguments) -> dict[str, list[Any]]:
    sample, layout = model.sample, model.layout
    leading = (f"leaders' {term}" for term in layout.leader_terms)
    coords: dict[str, list[Any]] = {dim: labels for dim, labels in layout.coords.items() if labels}
    coords |= {"row": sample.rows.tolist(), "firm": sample.firms.tolist()}
    coords |= {"year": sample.years.tolist(), "industry": model.industries.tolist()}
    return coords | {"column": [*layout.variables, *layout.exogenous, *leading]}


def _priors(model: VarArguments) -> dict[str, Any]:
    """The parameters by name, and `slopes`, which is `B` beside `zeta_leader`.

    The prior on `level` measures `initial_mean` from the sample's means. The latter is the free
    variable, so that a fit's draws of it stay put when the graph is built on other data.
    """
    layout, k = model.layout, len(model.variables)
    free = {name: dims for name, (dims, _) in layout.free.items() if name != "level"}
    p = {name: model.priors[name].create(name, dims) for name, dims in free.items()}
    slopes = [p[name] for name in ("B", "zeta_leader") if name in p]
    p["slopes"] = pt.concatenate(slopes, axis=1) if slopes else pt.zeros((k, 0))
    if "level" in layout.free:
        centre = pt.as_tensor(layout.origin[:k])
        centre = centre - p["slopes"] @ layout.origin[k:] if slopes else centre

        def shifted(centre: Any, size: Any) -> Any:
            return centre + model.priors["level"].dist(size=size)

        p["initial_mean"] = pm.CustomDist("initial_mean", centre, dist=shifted, dims="equation")
        pm.Deterministic("level", p["initial_mean"] - centre, dims="equation")
    return p


def _root(model: VarArguments, p: dict[str, Any], name: str) -> Any:
    """A covariance's Cholesky factor, from its diagonal and the elements below that."""
    k = len(model.variables)
    root = pt.diag(p.get(f"{name}_scale", pt.ones(k)))
    if f"{name}_root" not in p:
        return root
    order = np.array(model.layout.order if name == "effect" else range(k))
    rows, columns = np.tril_indices(k, -1)
    return root[order[rows], order[columns]].set(p[f"{name}_root"])
