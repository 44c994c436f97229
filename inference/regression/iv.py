"""Instrumental variables: two-stage least squares, and a control function for counts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError, OptionError, listing
from ...data_prep.formulas.collinearity import dependences
from ...models.cautions import Caution
from ...models.regression import validation
from ...models.regression.likelihood import maximise
from ...models.regression.model import PanelRegression
from ..estimators import Outcome, Run, estimator
from . import scoring
from .first_stage import FirstStage
from .weak import assess


@estimator(
    PanelRegression,
    "iv",
    errors="jackknife",
    effects=scoring.effects,
    assumes="the instruments move the outcome only through the endogenous regressors",
)
def iv(
    model: PanelRegression,
    run: Run,
    *,
    endogenous: Sequence[str] | None = None,
    instruments: Sequence[str] | None = None,
) -> Outcome:
    """Two-stage least squares, or a control function for counts.

    A count model takes the first stage's residuals as regressors, whose coefficients are `control`.
    Its errors allow for that first stage.

    Parameters
    ----------
    endogenous, instruments
        The regressors to instrument, and the outside instruments. Both default to the model's.
    """
    given = {"endogenous": endogenous, "instruments": instruments}
    plain = model.classical(
        **{k: validation.as_terms(k, v) for k, v in given.items() if v is not None}
    )
    data, (stage, warnings) = plain.data, _first_stage(plain)
    leverage, more = scoring.wants_leverage(run), {}
    if data.counts:
        x = np.hstack([data.x, stage.residuals])
        found = maximise(data.y, x, data.offset, data.weights, data.effects, data.family)
        control = found.beta[len(data.terms) :]
        extra = stage.correction(found, control)
        scores = scoring.scores_of(data, found, leverage, extra=extra)
        assert scores.standard is not None
        moves = extra @ scores.standard[: x.shape[1]]
        scores = replace(scores, standard=scores.standard + moves.T @ moves)
        more = {"control": ("endogenous", control)}
    else:
        fitted = data.x.copy()
        fitted[:, stage.at] -= stage.residuals
        found = maximise(data.y, fitted, data.offset, data.weights, data.effects, "normal")
        gap, moments, left = stage.residuals @ found.beta[stage.at], found.left, found.left.copy()
        left[:, stage.at] += stage.residuals
        found = replace(
            found, index=found.index + gap, scores=found.scores - data.weights * gap, left=left
        )
        scores = scoring.scores_of(data, found, leverage, moments)
    statistics, said, sets = assess(stage, found.beta[stage.at], run.errors)
    outcome = scoring.conclude(
        model,
        plain,
        found,
        scores,
        run,
        statistics,
        [*warnings, *said],
        more,
        {"endogenous": stage.names},
    )
    outcome.idata["anderson_rubin"] = sets
    return outcome


def _first_stage(model: PanelRegression) -> tuple[FirstStage, list[str]]:
    data, names = model.data, validation.among("endogenous", model.endogenous, model.data.terms)
    if not names:
        raise OptionError(
            "iv needs endogenous=[...], the regressors to instrument, and instruments=[...]."
        )
    at = [data.terms.index(name) for name in names]
    exogenous = np.delete(data.x, at, axis=1)
    z = (
        model.outside.regressors(data.sample, absorbed=True)
        if model.outside
        else pd.DataFrame(index=range(len(data.y)))
    )
    if own := [name for name in z if name in names]:
        raise OptionError(f"{listing(own)} is endogenous, so it cannot be an instrument.")
    raw = np.hstack([exogenous, z])
    left = data.effects.weighted(data.weights).residuals(raw)
    spare = [z.columns[each.column - exogenous.shape[1]] for each in dependences(left, raw)]
    text = (
        f"The instrument(s) {listing(spare)} add nothing to the effects, the exogenous regressors "
        "and the other instruments, and were dropped."
    )
    z = z.drop(columns=spare)
    if z.shape[1] < len(names):
        raise DataError(
            f"Too few instruments: {len(names)} endogenous regressor(s) ({listing(names)}) need as "
            f"many instruments, but there are {z.shape[1]} ({listing(z.columns) or 'none'})."
            + f" {text}"
            * bool(spare)
        )
    return FirstStage(data, at, exogenous, z.to_numpy()), [Caution(text, "redundant")] * bool(spare)
