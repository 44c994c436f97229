"""From a fit and a user's panel to what a model's hooks for prediction are given."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..data_prep.errors import DataError, OptionError, listing, require_count
from ..data_prep.ids import find
from ..data_prep.panel import Panel
from ..data_prep.shapes import as_pandas
from ..data_prep.spelling import same_name
from ..models.arrays import SAMPLE_DIMS
from ..models.scenario import Scenario, row_keys
from .record import Record

_MOST_CELLS, _USUAL_DRAWS, _FEWEST_DRAWS = 10_000_000, 1000, 200
_TINY = 1e-9
_RANGES = {"positive": (0, None), "unit": (0, 1), "correlation": (_TINY - 1, 1 - _TINY)}


def scenario_for(fit: Record, given: Panel | pd.DataFrame | None) -> Scenario:
    """`given` laid over the fitted panel. Without it, the fit's own sample is wanted."""
    model = fit.model
    if given is None:
        panel, wanted = model.panel, model.sample.keep
    else:
        given = _aligned(model.panel, given)
        roles = model.roles
        if absent := [name for name in roles.inputs if not _has(given, name)]:
            raise DataError(
                f"The panel has no column {listing(dict.fromkeys(absent))}, which the model needs. "
                f"Its columns are: {listing(given.frame.columns, 20)}."
            )
        panel = _overlaid(model.panel, given)
        wanted = row_keys(panel).isin(row_keys(given))
    estimates = None if fit.bayesian else fit.estimates
    return Scenario(panel, model.sample, wanted, fit.method, fit.settings, fit.bayesian, estimates)


def draw_count(scenario: Scenario, draws: int | None) -> int:
    """The number asked for, or as many as are quick and fit in memory."""
    if draws is not None:
        require_count("draws", draws, least=2)
        return draws
    return int(np.clip(_MOST_CELLS // len(scenario.panel), _FEWEST_DRAWS, _USUAL_DRAWS))


def parameter_draws(fit: Record, count: int) -> xr.Dataset:
    """`count` evenly spaced draws along one dimension, `draw`. A short run's draws repeat.

    A classical draw is moved into its parameter's range, and an estimate that has no standard
    error keeps its value in every draw.
    """
    posterior = fit.posterior.drop_vars(SAMPLE_DIMS, errors="ignore")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    at = np.unravel_index(np.linspace(0, np.prod(shape) - 1, count).round().astype(int), shape)
    variables = {name: (each.dims[1:], each.to_numpy()[at]) for name, each in posterior.items()}
    draws = xr.Dataset(variables, posterior.coords)
    if fit.bayesian:
        return draws
    draws = draws.fillna(fit.estimates[[name for name in draws if name in fit.estimates]])
    for name, slot in fit.model._prior_slots().items():
        if name in draws and slot.support in _RANGES:
            draws[name] = draws[name].clip(*_RANGES[slot.support])
    return draws


def repeated_estimates(fit: Record, count: int) -> xr.Dataset:
    """A classical fit's estimates, as `count` draws."""
    return fit.estimates.expand_dims(draw=count).copy(deep=True)


def row_index(scenario: Scenario, rows: np.ndarray, names: Sequence[str]) -> pd.MultiIndex:
    """Firm and year of `rows`, with a level for the variable if there are several."""
    keys = row_keys(scenario.panel)[rows]
    if len(names) == 1:
        return keys
    levels = [keys.get_level_values(level).repeat(len(names)) for level in (0, 1)]
    variables = pd.Index(list(names) * len(keys), name="variable")
    return pd.MultiIndex.from_arrays([*levels, variables])


def _has(panel: Panel, name: str) -> bool:
    return any(each == name or same_name(each, name) for each in panel.frame.columns)


def _aligned(fitted: Panel, given: Panel | pd.DataFrame) -> Panel:
    """`given` under the fitted panel's names for its columns, and with its kind of firm id."""
    bare = fitted._settings | {"industry": None, "notes": (), "simulated": False}
    if isinstance(given := as_pandas(given), pd.DataFrame):
        given = Panel._restored(given, bare, fitted.years)
    if not isinstance(given, Panel):
        raise OptionError(f"The panel must be a Panel or a data frame, not {type(given).__name__}.")
    if given.frequency != fitted.frequency and not fitted._untidied:
        raise DataError(f"The fitted panel is {fitted.frequency}, but this is {given.frequency}.")
    ids = {fitted.firm: given.column(given.firm), fitted.year: given.column(given.year)}
    if fitted.firms.dtype.kind not in "iuf":
        known = find(ids[fitted.firm], fitted.firms)
        ids[fitted.firm] = ids[fitted.firm].astype(str).mask(known >= 0, fitted.firms[known])
    elif given.firms.dtype.kind not in "iuf":
        numbers = pd.to_numeric(ids[fitted.firm], errors="coerce")
        if numbers.isna().any():
            raise DataError(
                f"{fitted.firm} holds numbers in the fitted panel, but this panel has the firm "
                f"{ids[fitted.firm][numbers.isna()].iloc[0]!r}. Give new firms numbers too."
            )
        ids[fitted.firm] = numbers
    columns = {name: given.column(name) for name in fitted.frame.columns if _has(given, name)}
    others = [x for x in given.frame.columns if not _has(fitted, x) and x not in ids]
    frame = pd.DataFrame({**columns, **ids, **{name: given.column(name) for name in others}})
    return Panel._restored(frame, bare | {"simulated": given.simulated})


def _overlaid(fitted: Panel, given: Panel) -> Panel:
    """A column that `given` lacks keeps its fitted values, and is missing in new rows."""
    old, new = fitted.frame, given.frame
    source = row_keys(fitted).get_indexer(row_keys(given))
    kept = old[old.columns.difference(new.columns)].reindex(source).reset_index(drop=True)
    new = pd.concat([new, kept], axis=1)[old.columns]
    rest = old[~row_keys(fitted).isin(row_keys(given))]
    frame = pd.concat([rest, new], ignore_index=True) if len(rest) else new
    return fitted.with_frame(frame, simulated=given.simulated)
