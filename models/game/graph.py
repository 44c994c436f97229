"""The first stage in PyMC, with the hidden states summed out by a compiled forward algorithm.

A chain that settles with the labels reversed could never cross to the right ones. So, where the
priors treat the two labellings alike, as the defaults do, the sampler may use either, and each
draw is relabelled afterwards so that state 1 is the more productive.
"""

import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any
from zlib import crc32

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from innobayes.models.game import likelihood
from innobayes.models.game.equation import GAP
from innobayes.models.game.simulate import draw_outcomes
from innobayes.models.game.stage import CHAIN, FirstStage, by_state, relabelled
from innobayes.models.game.starts import Point
from innobayes.models.priors import Prior

if TYPE_CHECKING:
    from innobayes.models.game.model import InnovationGame

_PARAMETERS = 3
_LABELLED = ("policy_centred", "innovation_centred", GAP, *CHAIN)


def add_first_stage(model: "InnovationGame") -> None:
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
        elif name in innovation.bounded and prior.scipy().support() == (0, np.inf):
            free[name] = prior.create(name, default_transform=_Softplus())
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
        return _LogDensity()(
            by_state(data.policy, spending),
            by_state(data.innovation, yields),
            scalars,
            outcomes,
            data.rows,
            np.array([data.threshold]),
        )[0]

    def random(spending: Any, yields: Any, scalars: Any, rng: Any, size: Any) -> np.ndarray:
        shape = tuple(size or np.shape(scalars)[:-1])
        given = [np.broadcast_to(x, (*shape, x.shape[-1])) for x in (spending, yields, scalars)]
        outcomes = np.empty((*shape, len(data.log_rd), 2))
        for at in np.ndindex(shape):
            first, second, rest = (each[at] for each in given)
            stage = FirstStage(
                policy.uncentring @ first, innovation.uncentring @ second, *rest[:2], rest[2:]
            )
            outcomes[at] = np.column_stack(draw_outcomes(model, stage, rng)[:2])
        return outcomes

    pm.CustomDist(
        "outcomes",
        free["policy_centred"],
        innovation.assemble(free["innovation_centred"], free),
        pt.stack([free["sd"], free["dispersion"], *(free.get(name, 0.5) for name in CHAIN)]),
        logp=logp,
        random=random,
        signature=f"(a),(b),(c)->({len(data.log_rd)},2)",
        observed=np.column_stack([data.log_rd, data.innovations]),
        dims=("row", "outcome"),
    )


def start_at(model: "InnovationGame", point: Point) -> dict[str, Any]:
    """The free variables' values at `point`, moved inside their priors."""
    innovation = model.innovation_equation
    values = {
        "policy_centred": point.policy,
        "innovation_centred": point.innovation[innovation.free],
        "sd": point.sd,
        "dispersion": point.dispersion,
        **innovation.positives(point.innovation),
        **dict(zip(CHAIN, point.chain, strict=True)),
    }
    renamed = _LABELLED if _labels_are_exchangeable(model) else ()
    return {
        name + "_raw" * (name in renamed): np.clip(
            values[name], prior.scipy().ppf(0.001), prior.scipy().ppf(0.999)
        )
        for name, prior in model.priors.items()
    }


def _signed(model: "InnovationGame") -> dict[str, np.ndarray]:
    """The coefficients whose signs go with the labels."""
    innovation = model.innovation_equation
    return {
        "policy_centred": model.policy_equation.odd,
        "innovation_centred": innovation.odd[innovation.free],
    }


def _relabel(
    model: "InnovationGame", free: Mapping[str, Any], dims: Mapping[str, str]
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


def _labels_are_exchangeable(model: "InnovationGame") -> bool:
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


class _Softplus(Transform):
    """A positive number that moves linearly until it is near zero.

    Elasticities trade off linearly against each other, and logs would bend that ridge.
    """

    name = "softplus"
    ndim_supp = 0
    width = 0.02

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value + self.width * pt.log1mexp(-value / self.width)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.width * pt.softplus(value / self.width)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.softplus(-value / self.width)


class _LogDensity(Op):
    """`likelihood.log_density` in a graph."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(each) for each in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(x.type() for x in tensors[:_PARAMETERS])])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list]) -> None:
        mean, index, scalars, outcomes, rows, threshold = (each.copy() for each in inputs)
        log_rd, innovations = outcomes.T.copy()
        found = likelihood.log_density(mean, index, scalars, log_rd, innovations, rows, *threshold)
        for output, result in zip(outputs, found, strict=True):
            output[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[at < _PARAMETERS] * len(node.outputs) for at in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list:
        if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
            raise NotImplementedError("The game's likelihood has first derivatives only.")
        slopes = [cotangents[0] * each for each in outputs[1:]]
        return [*slopes, *(DisconnectedType()() for _ in inputs[_PARAMETERS:])]


@register_funcify_default_op_cache_key(_LogDensity)
def _compile(op: Op, **_: Any) -> tuple[Any, int]:
    log_density = likelihood.log_density

    @numba_njit
    def call(mean: Any, index: Any, scalars: Any, outcomes: Any, rows: Any, threshold: Any) -> Any:
        # Copies are contiguous and writable, so one compilation serves every model.
        log_rd, innovations = outcomes[:, 0].copy(), outcomes[:, 1].copy()
        found = log_density(
            mean.copy(),
            index.copy(),
            scalars.copy(),
            log_rd,
            innovations,
            rows.copy(),
            threshold[0],
        )
        return np.array(found[0]), found[1], found[2], found[3]

    # PyTensor's cache must not outlive the code that it compiled.
    return call, crc32((inspect.getsource(likelihood) + inspect.getsource(call)).encode())
