"""The hidden chain as a PyMC distribution, and the two laws that it switches between states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .ops import ChainDensity, GammaDensity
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
        index, spread = pt.log(self.mean).reshape((-1, 2)), self.spread.reshape(())
        found = GammaDensity()(index, spread, value.ravel(), np.array([self.threshold], float))
        return found[0].reshape(self.mean.shape)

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
        chain = pt.clip(chain.ravel(), 1e-12, 1 - 1e-12)
        total = ChainDensity()(own + told, chain, seen)[0]
        return total - ChainDensity()(told, chain, seen)[0] if conditional else total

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
