"""Leverage by differences, for a likelihood that is known by firm."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .scores import Scores

_STEP = 0.02  # standard errors


def with_leverage(scores: Scores, by_firm: Callable[[np.ndarray], np.ndarray]) -> Scores:
    """Firms' `scores`, in coordinates where the Hessian is minus the identity, with leverage.

    `by_firm` takes a step from the estimate in those coordinates to each firm's log-likelihood.
    """
    size = scores.influence.shape[1]
    steps, centre = _STEP * np.eye(size), by_firm(np.zeros(size))

    def bend(step: np.ndarray) -> np.ndarray:
        return (2 * centre - by_firm(step) - by_firm(-step)) / _STEP**2

    own = [bend(step) for step in steps]
    shares = np.empty((len(centre), size, size))
    for i in range(size):
        shares[:, i, i] = own[i]
        for j in range(i):
            shares[:, i, j] = shares[:, j, i] = (bend(steps[i] + steps[j]) - own[i] - own[j]) / 2
    return replace(scores, left=np.broadcast_to(np.eye(size), shares.shape), right=shares)
