"""The hidden chain as a PyMC distribution, and the two laws that it switches between states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .effects import draw_pairs, draw_shocks, log_transitions, shock_densities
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


def persistent_chain(
    name: str, mean: Any, sd: Any, rho: Any, chain: Any, seen: np.ndarray, **options: Any
) -> Any:
    """`PersistentChain`: `mean`, (firm, year, state), in the hidden state, plus an AR(1) shock."""
    begun = np.logical_or.accumulate(seen, axis=1)

    def logp(value: Any, mean: Any, sd: Any, rho: Any, chain: Any) -> Any:
        told = shock_densities(value[..., None] - mean, rho.reshape(()), sd.reshape(()), seen, pt)
        return _sum_over_paths(told, chain, seen)

    def random(mean: Any, sd: Any, rho: Any, chain: Any, rng: Any, size: Any) -> np.ndarray:
        high = draw_given(np.zeros(seen.shape), chain.ravel(), begun, rng)
        shocks = draw_shocks(rho.item(), sd.item(), seen.shape, rng)
        return np.where(seen, np.where(high, mean[..., 1], mean[..., 0]) + shocks, 0.0)

    return pm.CustomDist(
        name,
        mean,
        sd,
        rho,
        chain,
        logp=logp,
        random=random,
        signature="(year,state),(),(),(chain)->(year)",
        class_name="PersistentChain",
        **options,
    )


def paired_chain(
    name: str, law: CensoredGamma, chain: Any, seen: np.ndarray, told: Any, **options: Any
) -> Any:
    """`hidden_chain`, where `told` is (firm, year, state in the last year seen, state)."""

    def logp(value: Any, mean: Any, spread: Any, chain: Any, told: Any) -> Any:
        own = replace(law, mean=mean, spread=spread).logp(value)[:, :, None]
        return _sum_over_paths(own + told, chain, seen) - _sum_over_paths(told, chain, seen)

    def random(mean: Any, spread: Any, chain: Any, told: Any, rng: Any, size: Any) -> np.ndarray:
        mean = np.where(draw_pairs(told, chain.ravel(), seen, rng), mean[..., 1], mean[..., 0])
        return np.where(seen, replace(law, mean=mean, spread=spread.item()).draw(rng), 0.0)

    return pm.CustomDist(
        name,
        law.mean,
        law.spread,
        chain,
        told,
        logp=logp,
        random=random,
        signature="(year,state),(),(chain),(year,earlier,state)->(year)",
        class_name="PairedChain",
        **options,
    )


def _sum_over_paths(logs: Any, chain: Any, seen: np.ndarray) -> Any:
    """(firm,): the product of the years' matrices, in logs, taken two by two."""
    still, years = np.log(np.eye(2) + 1e-300), seen.shape[1]
    logs = pt.where(seen[..., None, None], logs + log_transitions(chain.ravel(), seen, pt), still)
    while years > 1:
        if years % 2:
            logs = pt.concatenate([logs, np.broadcast_to(still, (len(seen), 1, 2, 2))], axis=1)
        first, second = logs[:, ::2], logs[:, 1::2]
        logs = pt.logaddexp(*(first[..., k, None] + second[:, :, None, k] for k in range(2)))
        years = (years + 1) // 2
    return pt.logaddexp(logs[:, 0, 0, 0], logs[:, 0, 0, 1])
