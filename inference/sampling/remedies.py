"""What to change when chains diverge or mix slowly, so that the run can be repeated."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .chains import Chains

MOST_REPEATS = 2


@dataclass(frozen=True)
class Effort:
    """How hard one run works for its `draws`. It takes `thin` times as many, and keeps those."""

    draws: int
    tune: int
    target_accept: float
    min_depth: int = 0
    max_depth: int = 10
    thin: int = 1

    @property
    def settings(self) -> dict[str, Any]:
        """Under nutpie's names."""
        lengths = {"draws": self.draws * self.thin, "tune": self.tune}
        depths = {"mindepth": self.min_depth, "maxdepth": max(self.max_depth, self.min_depth)}
        return lengths | depths | {"target_accept": self.target_accept}

    def raised(self, last: Chains, *, slow: bool, diverged: bool) -> Self:
        """The next run's effort, after the `last` one."""
        effort = self
        if diverged:
            effort = replace(effort, target_accept=1 - (1 - self.target_accept) / 4)
        if slow:
            # Trajectories turn back with the many fast directions, while a few slow ones wander.
            depth = int(np.median(last.stats["tree_depth"])) + 1
            longer = self.min_depth if self.thin > 1 else max(self.min_depth, min(depth, 10))
            effort = replace(effort, min_depth=longer, thin=2 * self.thin)
        return effort

    def kept(self, run: Chains) -> Chains:
        """Every `thin`th draw. Each reports any divergence since the one before it."""
        if self.thin == 1:
            return run
        last = np.arange(self.thin - 1, run.points.shape[1], self.thin)
        kept = run.take(*np.meshgrid(np.arange(len(run.points)), last, indexing="ij"))
        diverging = run.stats["diverging"].to_numpy().reshape(*kept.points.shape[:2], -1)
        kept.stats["diverging"].data = diverging.any(axis=2)
        return kept
