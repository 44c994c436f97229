"""Newton's method within bounds, for a few parameters whose exact gradient is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_STEP = 1e-3  # of a parameter's unit, which is about its standard error given the others


@dataclass(frozen=True, eq=False)
class Peak:
    """Where a climb ended."""

    vector: np.ndarray
    value: float
    units: np.ndarray
    held: np.ndarray
    """Which parameters sit on a bound that they press against."""
    finished: bool


def climb(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: np.ndarray,
    units: np.ndarray,
    gain_left: float = 1e-9,
    most: int = 100,
) -> Peak:
    """Maximise `function`, which gives a value and a gradient, within `bounds`, (2, parameter).

    It is evaluated a thousandth of a unit beyond the bounds. A Hessian is reused while its steps
    gain about what they promise, and is turned downward where it curves upward.
    """
    vector, (value, slope) = start, function(start)
    hessian, held = None, np.zeros(len(start), dtype=bool)
    for _ in range(most if np.isfinite(value) else 0):
        if fresh := hessian is None:
            moved = (function(vector + step)[1] - slope for step in np.diag(_STEP * units))
            hessian = np.nan_to_num(np.array(list(moved)) / (_STEP * units[:, None]))
            hessian = (hessian + hessian.T) / 2
            units = np.clip((np.abs(np.diag(hessian)) + 1e-300) ** -0.5, units / 10, units * 3)
            units = np.minimum(units, np.ptp(bounds, axis=0) / 4)
        assert hessian is not None
        held = ((vector <= bounds[0]) & (slope < 0)) | ((vector >= bounds[1]) & (slope > 0))
        step = _step(hessian, slope, units, held)
        outward = ((vector <= bounds[0]) & (step < 0)) | ((vector >= bounds[1]) & (step > 0))
        step = _step(hessian, slope, units, held | outward) if outward.any() else step
        if (promise := step @ slope / 2) < gain_left:
            return Peak(vector, value, units, held, True)
        for length in 0.4 ** np.arange(20 if fresh else 1):
            trial = np.clip(vector + length * step, *bounds)
            if (found := function(trial))[0] > value - 1e-13 * abs(value):
                break
        else:
            if fresh:
                return Peak(vector, value, units, held, promise < 1e-4)
            hessian = None
            continue
        moved_by, change = trial - vector, found[1] - slope
        good = length == 1 and 0.5 < (found[0] - value) / promise < 1.5
        if good and moved_by @ change < 0 > moved_by @ (expected := hessian @ moved_by):
            hessian = hessian + np.outer(change, change) / (moved_by @ change)
            hessian -= np.outer(expected, expected) / (moved_by @ expected)
        else:
            hessian = None
        vector, (value, slope) = trial, found
    return Peak(vector, value, units, held, False)


def slopes_of(
    function: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """(..., parameter): the derivatives of `function`, by central differences."""
    steps = np.diag(_STEP * units)
    changes = [function(vector + step) - function(vector - step) for step in steps]
    return np.stack(changes, axis=-1) / (2 * _STEP * units)


def _step(
    hessian: np.ndarray, slope: np.ndarray, units: np.ndarray, held: np.ndarray
) -> np.ndarray:
    scale, step = units[~held], np.zeros(len(slope))
    sizes, vectors = np.linalg.eigh(hessian[np.ix_(~held, ~held)] * np.outer(scale, scale))
    step[~held] = scale * (vectors @ ((slope[~held] * scale) @ vectors / np.abs(sizes).clip(1e-6)))
    return step
