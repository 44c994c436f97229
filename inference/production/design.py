"""From a model and GMM's options to an equation and what instruments it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...data_prep.errors import FormulaError, OptionError, require_count
from ...data_prep.formulas.expression import Expression
from ...models.production.data import ProductionData
from ...models.production.terms import Variable, dated, label, one_term, quoted
from .instruments import Design

USUAL_LAGS = (2, 5)


def design_of(
    data: ProductionData,
    instrument_lags: Any,
    instruments: Any,
    *,
    with_output: bool,
    centre: bool,
    orthogonal: bool,
) -> Design:
    """`with_output` makes output an endogenous variable, whether or not the formula lags it."""
    dynamic, named = bool(with_output or data.own_lags.any()), isinstance(instrument_lags, Mapping)
    first, last = _pair(USUAL_LAGS if named else instrument_lags, 1 + dynamic, dynamic)
    histories: dict[Variable, np.ndarray] = {}
    lags: dict[Variable, tuple[int, int] | None] = {}
    for at, each in enumerate(data.regressors):
        if each.exogenous or each.variable in lags:
            continue
        latest = min(
            (x for x in data.regressors if x.variable == each.variable), key=lambda x: x.lag
        )
        earlier = latest.predetermined and first > max(latest.lag, 0) + 1
        lags[each.variable] = first - earlier, last
        if each.categorical:
            histories[each.variable] = np.full((len(data.y), data.window.stop), np.nan)
            histories[each.variable][:, data.window] = data.x[..., at]
    if with_output:
        lags.setdefault(data.output, (first, last))
    for text, given in instrument_lags.items() if named else ():
        variable, shift = _variable(data, text, list(lags))
        own = variable == data.output
        pair = None if given is None else _pair(given, max(2 * own - shift, -shift, 0), own)
        lags[variable] = pair and (pair[0] + shift, pair[1] + shift)
    used = {variable: pair for variable, pair in lags.items() if pair}
    histories = {
        x: histories[x] if x in histories else data.history(map(Expression, x)) for x in used
    }
    if centre:
        histories = {name: each - np.nanmean(each) for name, each in histories.items()}

    outside, y = _outside(data, instruments), data.y
    for values in outside.values():
        y = np.where(np.isfinite(values), y, np.nan)
    return Design(
        y,
        np.where(np.isfinite(y)[..., None], data.x, np.nan),
        data.terms,
        data.where("exogenous"),
        data.sample.years.to_numpy(),
        data.year_effects,
        {label(variable): each for variable, each in histories.items()},
        data.window.start,
        {label(variable): pair for variable, pair in used.items()},
        outside,
        orthogonal,
    )


def first_lag(instrument_lags: Any, design: Design) -> int:
    """The lag at which correlated differences would speak against the nearest instruments."""
    if not isinstance(instrument_lags, Mapping):
        return int(instrument_lags[0])
    return max(min((first for first, _ in design.lags.values()), default=2), 2)


def _pair(given: Any, least: int, with_output: bool) -> tuple[int, int]:
    if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != 2:
        raise OptionError(
            "instrument_lags must be the first and last lag, such as (2, 5) or (3, None), or a "
            f"dictionary of those by variable, not {given!r}."
        )
    first, last = given[0] or 0, 10**9 if given[1] in (None, np.inf) else given[1] or 0
    name = "The first of instrument_lags" + " with lagged output" * bool(with_output)
    require_count(name, first, least=least)
    require_count("The last of instrument_lags", last, least=first)
    return int(first), int(last)


def _numeric(data: ProductionData, option: str, text: object) -> list[Expression]:
    factors = one_term(option, text, data.sample.panel)
    if any(each.categorical for each in factors):
        raise FormulaError(f"{option} takes numbers, not the categories {text}.")
    return factors


def _variable(data: ProductionData, text: object, known: list[Variable]) -> tuple[Variable, int]:
    """A key of `instrument_lags`. A column stands for the one endogenous variable made from it."""
    variable, shift = dated(_numeric(data, "instrument_lags", text))
    made = {
        each.variable
        for each in data.regressors
        if each.variable in known and variable == tuple(map(quoted, each.columns))
    }
    return made.pop() if variable not in known and len(made) == 1 else variable, shift


def _outside(data: ProductionData, instruments: Any) -> dict[str, np.ndarray]:
    if not isinstance(instruments, Sequence):
        raise OptionError(f"instruments must be a list of terms, not {instruments!r}.")
    found, regressors = {}, [(each.variable, each.lag) for each in data.regressors]
    for text in [instruments] if isinstance(instruments, str) else instruments:
        factors = _numeric(data, "instruments", text)
        if dated(factors) in [*regressors, (data.output, 0)]:
            raise OptionError(
                f"{text} is in the formula, so it is no outside instrument. A regressor that "
                "instruments itself belongs in the model's exogenous."
            )
        found[text] = data.history(factors)[:, data.window]
    return found
