"""The first stage of Finger's game in PyMC, with knowledge held at its observed values."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .arguments import GameArguments
from .distributions import CensoredGamma, Normal, hidden_chain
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
    rd = Normal(planned, p["sd"])
    observed = data("log_R_data", model.decisions.log_rd)
    log_R = hidden_chain("log_R", rd, chain, seen, observed=observed, dims=grid)

    states["R"] = pt.exp(log_R)[..., None]
    expected = pt.exp((yields.terms.tensor(states, pt) * innovation).sum(axis=-1))
    law = CensoredGamma(expected, p["dispersion"], model.threshold)
    observed, told = data("innovations_data", model.decisions.innovations), rd.logp(log_R)
    hidden_chain("innovations", law, chain, seen, told, observed=observed, dims=grid)
