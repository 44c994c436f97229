"""The first stage of Finger's game in PyMC, with knowledge held at its observed values."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .arguments import GameArguments
from .distributions import CensoredGamma, Normal, hidden_chain, paired_chain, persistent_chain
from .effects import Effects, shock_densities
from .stage import CHAIN


def add_decisions(model: GameArguments) -> None:
    """Fill the PyMC model in context."""
    dims = {"policy_centred": "policy_term", "innovation_centred": "free_term"}
    p = {name: prior.create(name, dims.get(name)) for name, prior in model.priors.items()}
    spending, yields = model.policy_equation, model.innovation_equation
    policy = p["policy_centred"] @ spending.uncentring.T
    innovation = yields.assemble(p["innovation_centred"], p) @ yields.uncentring.T
    policy = pm.Deterministic("policy", policy, dims="policy_term")
    innovation = pm.Deterministic("innovation", innovation, dims="innovation_term")

    grid, seen = ("firm", "year"), model.decisions.rows >= 0

    def data(name: str, values: np.ndarray) -> pt.TensorVariable:
        return pm.Data(name, np.where(seen, model.sample.grid(values), 1.0), dims=grid)

    used = (spending.terms.used | yields.terms.used) - {"R", "s"}
    states = {name: data(name, model.observed[name])[..., None] for name in sorted(used)}
    states["s"] = np.ones((*seen.shape, 2)) * [0, 1]
    chain = pt.stack([p.get(name, 0.5) for name in CHAIN])

    planned = (spending.terms.tensor(states, pt) * policy).sum(axis=-1)
    observed = data("log_R_data", model.decisions.log_rd)
    if model.firm_effects:
        productivity, own = add_effects(model, Effects.of(p))
        planned, shock = planned + own, (p["sd"], p["rho"])
        log_R = persistent_chain(
            "log_R", planned, *shock, chain, seen, observed=observed, dims=grid
        )
        told = shock_densities(log_R[..., None] - planned, p["rho"], p["sd"], seen, pt)
    else:
        productivity, rd = 0, Normal(planned, p["sd"])
        log_R = hidden_chain("log_R", rd, chain, seen, observed=observed, dims=grid)
        told = rd.logp(log_R)

    states["R"] = pt.exp(log_R)[..., None]
    index = (yields.terms.tensor(states, pt) * innovation).sum(axis=-1) + productivity
    law = CensoredGamma(pt.exp(index), p["dispersion"], model.threshold)
    observed = data("innovations_data", model.decisions.innovations)
    given_rd = paired_chain if model.firm_effects else hidden_chain
    given_rd("innovations", law, chain, seen, told, observed=observed, dims=grid)


def add_effects(model: GameArguments, effects: Effects) -> tuple[Any, Any]:
    """Each firm's productivity and spending, (firm, 1, 1), given its first log knowledge."""
    start = pm.Data(
        "first_knowledge", np.nanmax(model.sample.grid(model.decisions.start), 1), dims="firm"
    )
    first, second = (pm.Normal(f"{name}_z", dims="firm") for name in ("productivity", "spending"))
    productivity, spending = effects.given(start, first, second)
    productivity = pm.Deterministic("firm_productivity", productivity, dims="firm")
    spending = pm.Deterministic("firm_spending", spending, dims="firm")
    return productivity[:, None, None], spending[:, None, None]
