"""The hidden chain as a PyMC distribution, and the two laws that it switches between states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .simulate import draw_given


@dataclass(frozen=True)
class Normal:
    """`mean` is (firm, year, state), and `spread` the standard deviation."""

    mean: Any
    spread: Any

    def logp(self, value: Any) -> Any:
        """(firm, year, state)"""
        return pm.logp(pm.Normal.dist(self.mean, self.spread), value[..., None])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.mean, self.spread)


@dataclass(frozen=True)
class CensoredGamma:
    """A Gamma of variance `spread * mean`, which is recorded as zero below `threshold`."""

    mean: Any
    spread: Any
    threshold: float

    def logp(self, value: Any) -> Any:
        """(firm, year, state)"""
        shape, zero = self.mean / self.spread, value[..., None] < self.threshold
        x = pt.maximum(value[..., None], self.threshold) / self.spread
        density = shape * pt.log(x) - x - pt.gammaln(shape)
        # Far in the tail PyMC's distribution function underflows, and its series is short.
        far, series = shape > 10 * x + 20, 1.0
        for n in range(10, 0, -1):
            series = 1 + series * x / (shape + n)
        near = zero & ~far
        below = pt.log(pt.gammainc(pt.where(near, shape, 1.0), pt.where(near, x, 1.0)))
        below = pt.where(far, density + pt.log(series / shape), below)
        return pt.where(zero, below, density - pt.log(x * self.spread))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        values = rng.gamma(self.mean / self.spread, self.spread)
        return np.where(values < self.threshold, 0.0, values)


def hidden_chain(
    name: str,
    law: Normal | CensoredGamma,
    chain: Any,
    seen: np.ndarray,
    told: Any = None,
    **options: Any,
) -> Any:
    """`HiddenChain`: a firm's years, each from `law` in its hidden state, summed over states.

    `chain` is (p_first, p_stay, p_rise). `told`, (firm, year, state), is the log density of
    another variable that shares the states; this one is then conditional on it. Where `seen`,
    (firm, year), is false, the chain runs on, the density ignores the value and draws are zero.
    """
    begun = np.logical_or.accumulate(seen, axis=1)

    def logp(value: Any, mean: Any, spread: Any, chain: Any, told: Any) -> Any:
        own = replace(law, mean=mean, spread=spread).logp(value)
        total = _forward(own + told, chain.ravel(), seen, begun)
        return total - _forward(told, chain.ravel(), seen, begun) if conditional else total

    def random(mean: Any, spread: Any, chain: Any, told: Any, rng: Any, size: Any) -> np.ndarray:
        evidence = np.where(seen, told[..., 1] - told[..., 0], 0)
        high = draw_given(evidence, chain.ravel(), begun, rng)
        mean = np.where(high, mean[..., 1], mean[..., 0])
        return np.where(seen, replace(law, mean=mean, spread=spread.item()).draw(rng), 0.0)

    conditional = told is not None
    return pm.CustomDist(
        name,
        law.mean,
        law.spread,
        chain,
        told if conditional else np.zeros((*seen.shape, 2)),
        logp=logp,
        random=random,
        signature="(year,state),(),(chain),(year,state)->(year)",
        class_name=f"HiddenChain{type(law).__name__}",
        **options,
    )


def _forward(emissions: Any, chain: Any, seen: np.ndarray, begun: np.ndarray) -> Any:
    """(firm,): the forward algorithm, as a product in logs of one 2 by 2 matrix for each year."""
    running = np.pad(begun[:, :-1], ((0, 0), (1, 0)))[..., None]
    high = pt.where(running, chain[[2, 1]], chain[0])  # (firm, year, last year's state)
    steps = pt.log(pt.stack([1 - high, high], axis=-1))
    steps += pt.where(seen[..., None], emissions, 0)[:, :, None, :]
    # Years that say nothing make the number a power of two, to multiply neighbours in pairs.
    rounds = int(np.ceil(np.log2(seen.shape[1])))
    padding = np.full((len(seen), 2**rounds - seen.shape[1], 2, 2), np.log(0.5))
    steps = pt.concatenate([steps, padding], axis=1)
    for _ in range(rounds):
        left, right = steps[:, ::2], steps[:, 1::2]
        low, high = (left[..., s, None] + right[:, :, s, None] for s in (0, 1))
        steps = _add(low, high)
    return _add(steps[:, 0, 0, 0], steps[:, 0, 0, 1])


def _add(first: Any, second: Any) -> Any:
    """log(exp(first) + exp(second)), exact even where one dwarfs the other."""
    larger = pt.where(first > second, first, second)
    return larger + pt.softplus(pt.where(first > second, second, first) - larger)
