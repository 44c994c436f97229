"""Draw a panel from the Bayesian model, on the rows and exogenous terms of a real one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError
from ...data_prep.formulas.expression import Expression
from ..base import FROM_ZERO, Simulation, require_known, require_numbers
from . import common
from .likelihood import System, shapes
from .spells import Spells
from .terms import Variable, dated, label, quoted

_LARGEST_LOG = 700


def simulate_like(
    spells: Spells,
    proxies: Sequence[Sequence[Expression]],
    given: Mapping[str, Any],
    rng: np.random.Generator,
) -> Simulation:
    """New endogenous inputs and output. Each proxy rises with productivity and the states."""
    spells.require_usable()
    data, system, truth = spells.data, System(spells), _parameters(spells, given)
    if spells.common_shocks:
        truth["common"] = common.draw(truth, common.periods(spells), len(spells.industries), rng)
    values, productivity = system.draw(system.pack(truth), rng)
    regressors = [data.regressors[at] for at in spells.endogenous]
    targets = [*((each.variable, each.lag) for each in regressors), (data.output, 0)]
    states = values[:, :-1][:, [each.state for each in regressors]]
    for proxy in map(dated, proxies):
        if proxy not in targets:
            values = np.column_stack([values, productivity + states.sum(axis=1) / 2])
            targets.append(proxy)

    panel = data.sample.panel
    frame, rows = panel.frame, np.flatnonzero(data.sample.keep)
    owners = {column: () for at in spells.exogenous for column in data.regressors[at].columns}
    numbers = pd.Series(np.arange(len(panel), dtype=float))
    for (variable, lag), drawn in zip(targets, values.T, strict=True):
        column, drawn = _as_column(variable, drawn, list(frame.columns))
        if owners.setdefault(column, variable) != variable:  # type: ignore[arg-type]
            raise OptionError(f"To simulate, {column} may stand behind one variable only.")
        updated = pd.to_numeric(frame[column]).to_numpy(float, copy=True)
        updated[panel.lag(numbers, lag).to_numpy()[rows].astype(int)] = drawn
        frame[column] = updated
    result: dict[str, Any] = {k: v if v.ndim else v.item() for k, v in truth.items()}
    if data.inputs.any():
        result["returns_to_scale"] = float(data.returns_to_scale(truth["beta"]))
    frame = frame[frame[panel.firm].isin(data.sample.firms)]
    return Simulation(panel.with_frame(frame, simulated=True), result)


def _as_column(
    variable: Variable, values: np.ndarray, columns: Sequence[str]
) -> tuple[str, np.ndarray]:
    for column in columns:
        if variable == (quoted(column),):
            return column, values
        if variable == (f"log({quoted(column)})",):
            if not np.abs(values).max() < _LARGEST_LOG:
                raise OptionError(
                    f"These parameters make {label(variable)} explode beyond what {column} can "
                    "hold. Lower persistence, or its prior's spread."
                )
            return column, np.exp(values)
    raise OptionError(
        "To simulate, output, investment and each endogenous input must be a column or its log, "
        f"not {label(variable)}. Build it as a column first."
    )


def _parameters(spells: Spells, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    sizes, data = shapes(spells), spells.data
    require_known("parameter", given, sizes)
    beta = np.where(data.own_lags, 0.3 / max(data.own_lags.sum(), 1), 0.0)
    beta[spells.exogenous] = 0.1 / spells.given.std(axis=0).clip(1)
    beta[spells.endogenous[spells.chosen]] = 0.9 / max(len(spells.chosen), 1)
    defaults = {
        "beta": beta,
        "rho": 0.5,
        "sigma_xi": 0.2,
        "sigma_eta": 0.3,
        "sigma_v": 0.1,
        "response": 0.6,
        "persistence": 0.85 * np.eye(len(spells.chosen)),
        "momentum": 0.2 * np.eye(len(spells.chosen)),
        "on_eta": 0.05,
        "on_omega": 0.2,
        "sigma_u": 0.25,
        "first_on_eta": 0.6,
        "first_on_omega": 0.2,
        "first_sigma": 0.8,
        "common_sigma": 0.05,
        "common_rho": 0.6,
        "common_level": 0.15,
        "common_trend": 0.02,
        "nu": 6.0,
    }
    spreads = [*(name for name in sizes if "sigma" in name), "common_level", "common_trend"]
    bounds = dict.fromkeys(spreads, (FROM_ZERO, np.inf))
    bounds |= {"rho": (-1, 1), "common_rho": (-1, 1), "nu": (0, np.inf)}
    chosen = defaults | dict(given)
    return {
        name: require_numbers(name, chosen.get(name, 0), shape, *bounds.get(name, ()))
        for name, shape in sizes.items()
    }
