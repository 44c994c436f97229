"""Tests for the permanent differences between firms that `firm_effects=True` allows for."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .arguments import GameArguments
from .stage import FirstStage, by_state

_SHIFT = 0.01
_FEWEST_FIRMS = 15


def evidence_of_effects(model: GameArguments, stage: FirstStage) -> float:
    """The p-value of three score tests together, by Bonferroni's rule.

    In each equation, a firm's errors should not share a common part, nor depend on the knowledge
    with which it started. The second is the sharper test: current knowledge hides a permanent
    advantage, by standing in for it.
    """
    if len(model.sample.firms) < _FEWEST_FIRMS:
        return 1.0
    values = [*_common_part(model, stage), _first_knowledge(model, stage)]
    return float(min(1.0, 3 * np.nan_to_num(values, nan=1.0).min()))


def _common_part(model: GameArguments, stage: FirstStage) -> list[float]:
    here, found = model.smooth(stage)[0], []
    for name in ("policy", "innovation"):
        values = getattr(stage, name)
        moved = (values + step * np.eye(len(values))[0] for step in (_SHIFT, -_SHIFT))
        up, down = (model.smooth(replace(stage, **{name: each}))[0] for each in moved)
        # The slope of each firm's log-likelihood in the variance of a random intercept.
        scores = ((up - down) / 2) ** 2 + up + down - 2 * here
        found.append(stats.t.sf(_ratio(scores), len(scores) - 1))
    return found


def _first_knowledge(model: GameArguments, stage: FirstStage) -> float:
    data, (policy, innovation, *_) = model.decisions, model.centred(stage)
    high = model.smooth(stage)[1]
    weights, found = np.column_stack([1 - high, high]), []
    shapes = np.exp(by_state(data.innovation, innovation)) / stage.dispersion
    for design, scores, information in (
        (data.policy, data.log_rd[:, None] - by_state(data.policy, policy), 1.0),
        (data.innovation, data.gamma_terms(innovation, stage.dispersion)[1], shapes + 0.75),
    ):
        roots = np.sqrt(weights * information).ravel()
        columns = design.reshape(len(roots), -1)
        slopes = np.linalg.lstsq(columns * roots[:, None], data.start.repeat(2) * roots)[0]
        news = data.start[:, None] - design @ slopes
        if np.abs(news).max() > 1e-6:
            found.append(
                np.bincount(model.sample.firm_index, (weights * scores * news).sum(axis=1))
            )
    if not found:
        return 1.0
    # The score test of both equations at once, clustered by firm.
    ones, by_firm = np.ones(len(found[0])), np.column_stack(found)
    return float(stats.chi2.sf(ones @ by_firm @ np.linalg.lstsq(by_firm, ones)[0], len(found)))


def _ratio(scores: np.ndarray) -> float:
    return float(scores.mean() * np.sqrt(len(scores)) / (scores.std(ddof=1) + 1e-300))
