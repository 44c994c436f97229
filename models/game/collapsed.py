"""The first stage in PyMC, with the hidden states summed out by a compiled forward algorithm.

A chain that settles with the labels reversed could never cross to the right ones. So, where the
priors treat the two labellings alike, as the defaults do, the sampler may use either, and each
draw is relabelled afterwards so that state 1 is the more productive.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..priors import Prior
from ..tensors import Softplus
from .arguments import GameArguments
from .effects import EFFECTS, Effects
from .equation import GAP
from .ops import EffectsDensity, GameDensity
from .simulate import draw_outcomes
from .stage import CHAIN, FirstStage, by_state, relabelled
from .starts import Point

_WIDTH = 0.02
_LABELLED = ("policy_centred", "innovation_centred", GAP, *CHAIN)


def add_first_stage(model: GameArguments) -> None:
    """Fill the PyMC model in context."""
    priors, data = model.priors, model.decisions
    policy, innovation = model.policy_equation, model.innovation_equation
    dims = {"policy_centred": "policy_term", "innovation_centred": "free_term"}
    folded = _labels_are_exchangeable(model)
    free = {}
    for name, prior in priors.items():
        if folded and name == GAP:
            free[name] = pm.Normal(f"{name}_raw", 0, prior.arguments["sigma"])
        elif folded and name in _LABELLED:
            free[name] = prior.create(f"{name}_raw", dims.get(name))
        elif name in _shifted(model):
            zeros = dict.fromkeys(innovation.bounded, 0.0)
            floor = innovation.assemble(free["innovation_centred"], zeros)[innovation.bounded[name]]
            free[name] = _above(name, prior, floor)
        elif name in ("productivity_sd", "spending_sd") and prior.scipy().support() == (0, np.inf):
            # These are often near zero, where a log would stretch them into a long, flat tail.
            free[name] = prior.create(name, default_transform=Softplus(np.array(0.1)))
        else:
            free[name] = prior.create(name, dims.get(name))

    named = _relabel(model, free, dims) if folded else free
    for name, equation, centred in (
        ("policy", policy, named["policy_centred"]),
        ("innovation", innovation, innovation.assemble(named["innovation_centred"], named)),
    ):
        pm.Deterministic(name, centred @ equation.uncentring.T, dims=f"{name}_term")

    def logp(outcomes: Any, spending: Any, yields: Any, scalars: Any) -> Any:
        # The innovation function's columns hold the observed R&D.
        mean, index = by_state(data.policy, spending), by_state(data.innovation, yields)
        rest = outcomes, data.rows, np.array([data.threshold])
        if not model.firm_effects:
            return GameDensity()(mean, index, scalars, *rest)[0]
        effects = Effects(*(scalars[5 + at] for at in range(len(EFFECTS))))
        productivity, own = effects.given(data.start[:, None], 0, 0)
        scalars = pt.concatenate([scalars[:6], pt.stack(effects.loadings)])
        return EffectsDensity()(mean + own, index + productivity, scalars, *rest)[0]

    def random(spending: Any, yields: Any, scalars: Any, rng: Any, size: Any) -> np.ndarray:
        shape = tuple(size or np.shape(scalars)[:-1])
        given = [np.broadcast_to(x, (*shape, x.shape[-1])) for x in (spending, yields, scalars)]
        outcomes = np.empty((*shape, len(data.log_rd), 2))
        for at in np.ndindex(shape):
            first, second, rest = (each[at] for each in given)
            written = policy.uncentring @ first, innovation.uncentring @ second
            effects = Effects(*rest[5:]) if model.firm_effects else None
            stage = FirstStage(*written, rest[0], rest[1], rest[2:5], effects)
            outcomes[at] = np.column_stack(draw_outcomes(model, stage, rng)[:2])
        return outcomes

    scalar_names = "sd", "dispersion", *CHAIN, *EFFECTS * model.firm_effects
    pm.CustomDist(
        "outcomes",
        free["policy_centred"],
        innovation.assemble(free["innovation_centred"], free),
        pt.stack([free.get(name, 0.5) for name in scalar_names]),
        logp=logp,
        random=random,
        signature=f"(a),(b),(c)->({len(data.log_rd)},2)",
        observed=np.column_stack([data.log_rd, data.innovations]),
        dims=("row", "outcome"),
    )


def start_at(model: GameArguments, point: Point) -> dict[str, Any]:
    """The free variables' values at `point`, moved inside their priors."""
    innovation = model.innovation_equation
    values = {
        "policy_centred": point.policy,
        "innovation_centred": point.innovation[innovation.free],
        "sd": point.sd,
        "dispersion": point.dispersion,
        **innovation.positives(point.innovation),
        **dict(zip(CHAIN, point.chain, strict=True)),
        **({} if point.effects is None else vars(Effects.from_vector(point.effects))),
    }
    values = {
        name: np.clip(values[name], prior.scipy().ppf(0.001), prior.scipy().ppf(0.999))
        for name, prior in model.priors.items()
    }
    centred = innovation.assemble(values["innovation_centred"], values)
    values |= {name: centred[innovation.bounded[name]] for name in _shifted(model)}
    renamed = [*_shifted(model), *(_LABELLED if _labels_are_exchangeable(model) else ())]
    return {name + "_raw" * (name in renamed): value for name, value in values.items()}


def _signed(model: GameArguments) -> dict[str, np.ndarray]:
    """The coefficients whose signs go with the labels."""
    innovation = model.innovation_equation
    return {
        "policy_centred": model.policy_equation.odd,
        "innovation_centred": innovation.odd[innovation.free],
    }


def _relabel(
    model: GameArguments, free: Mapping[str, Any], dims: Mapping[str, str]
) -> dict[str, Any]:
    swapped = {name: free[name] * (1 - 2.0 * odd) for name, odd in _signed(model).items()}
    swapped[GAP] = -free[GAP]
    swapped |= zip(CHAIN, relabelled([free[name] for name in CHAIN]), strict=True)
    return dict(free) | {
        name: pm.Deterministic(
            name, pt.switch(free[GAP] < 0, value, free[name]), dims=dims.get(name)
        )
        for name, value in swapped.items()
    }


def _labels_are_exchangeable(model: GameArguments) -> bool:
    priors = model.priors
    if GAP not in priors or priors[GAP].distribution != "HalfNormal":
        return False
    levels = np.linspace(0.01, 0.99, 9)[:, None]

    def mirrored(first: Prior, second: Prior, total: float, at: Any = True) -> bool:
        sums = first.scipy().ppf(levels) + second.scipy().isf(levels)
        return bool(np.all((np.abs(sums - total) < 1e-9) | ~np.asarray(at)))

    return (
        all(mirrored(priors[name], priors[name], 0, odd) for name, odd in _signed(model).items())
        and mirrored(priors["p_first"], priors["p_first"], 1)
        and mirrored(priors["p_stay"], priors["p_rise"], 1)
    )


def _shifted(model: GameArguments) -> list[str]:
    """The least elasticities that `_above` can sample."""
    names = model.innovation_equation.elasticities
    return [name for name in names if model.priors[name].scipy().support() == (0, np.inf)]


def _above(name: str, prior: Prior, floor: Any) -> Any:
    """A least elasticity, sampled as the typical firm's elasticity, which must exceed `floor`.

    The data fix the typical one, and the floor has corners, which would otherwise bend the
    posterior. Within `_WIDTH` of the floor the coordinate turns logarithmic, so it has no bound.
    """

    def least(raw: Any, floor: Any) -> Any:
        return _WIDTH * pt.softplus((raw - floor) / _WIDTH)

    def logp(raw: Any, floor: Any) -> Any:
        return pm.logp(prior.dist(), least(raw, floor)) - pt.softplus((floor - raw) / _WIDTH)

    def random(floor: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
        value = prior.scipy().rvs(size or np.shape(floor), rng)
        return floor + value + _WIDTH * np.log(-np.expm1(-value / _WIDTH))

    middle = float(prior.scipy().median())
    raw = pm.CustomDist(
        f"{name}_raw",
        floor,
        logp=logp,
        random=random,
        support_point=lambda rv, size, floor: floor + middle,
    )
    return pm.Deterministic(name, least(raw, floor))
