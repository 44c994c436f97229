"""New R&D and innovations for a model's own firms and years."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ...data_prep.errors import OptionError
from ...data_prep.panel import Panel
from ..base import FROM_ZERO, require_known, require_numbers
from .arguments import GameArguments
from .effects import draw_shocks
from .equation import GAP, RISING, Equation
from .market import RETENTION, read_market
from .stage import CHAIN, FirstStage
from .terms import States

_POLICY = {"log(F)": 0.7, "s": 0.8, "s:log(F)": 0.1}
_SCALARS = {
    RISING["R"]: 0.25,
    RISING["F"]: 0.6,
    GAP: 0.5,
    "sd": 0.35,
    "p_first": 0.3,
    "p_stay": 0.85,
    "p_rise": 0.2,
    "rho": 0.5,
    "productivity_sd": 0.25,
    "spending_sd": 0.4,
    "effects_correlation": 0.3,
    "productivity_start": 0.1,
    "spending_start": 0.1,
}


def choose(model: GameArguments, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every parameter, under the priors' names and the summary's, from those given."""
    require_known("parameter", given, dict.fromkeys([*model.parameters, *model.priors]))
    policy, innovation = model.policy_equation, model.innovation_equation
    upkeep = (1 - RETENTION) * model.ranges["F"][1]
    defaults = _SCALARS | {"dispersion": upkeep / 10}
    truth: dict[str, Any] = {
        name: _number(name, given.get(name, defaults[name]))
        for name in model.priors
        if name in defaults
    }

    spending = _POLICY | {"Intercept": np.log(model.ranges["R"][1])}
    centred = _vector("policy_centred", given, policy.names, spending)
    truth["policy"] = _as_written("policy", given, policy, centred)
    free = innovation.free_names
    centred = _vector("innovation_centred", given, free, {"Intercept": np.log(upkeep)})
    centred = innovation.assemble(centred, truth)
    truth["innovation"] = _as_written("innovation", given, innovation, centred)

    centred = innovation.centring @ truth["innovation"]
    truth["policy_centred"] = policy.centring @ truth["policy"]
    truth["innovation_centred"] = centred[innovation.free]
    for name, value in innovation.positives(centred).items():
        if value < -1e-8:
            raise OptionError(
                f"These innovation coefficients make {name} {value:.3g}. Innovations must not "
                "fall with R or F, and state 1 must be the more productive."
            )
        truth[name] = max(value, 0.0)
    return truth


def _number(name: str, value: Any) -> float:
    if name in ("rho", "effects_correlation"):
        edge = 1 if name == "rho" else np.nextafter(1, 2)
        return float(require_numbers(name, value, (), -edge, edge))
    if name.endswith("_start"):
        return float(require_numbers(name, value, ()))
    lower = 0 if name in ("sd", "dispersion") else FROM_ZERO
    upper = np.nextafter(1, 2) if name in CHAIN else np.inf
    return float(require_numbers(name, value, (), lower, upper))


def _as_written(
    name: str, given: Mapping[str, Any], equation: Equation, centred: np.ndarray
) -> np.ndarray:
    """Coefficients given for the formula as written overrule centred ones; the rest are zero."""
    return (
        _vector(name, given, equation.names, {}) if name in given else equation.uncentring @ centred
    )


def _vector(
    name: str, given: Mapping[str, Any], labels: list[str], defaults: Mapping[str, Any]
) -> np.ndarray:
    values = given.get(name, {})
    if isinstance(values, Mapping):
        require_known(f"term of {name}", values, labels)
        values = [values.get(label, defaults.get(label, 0.0)) for label in labels]
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError):
        vector = np.array(np.nan)
    if vector.shape != (len(labels),) or not np.isfinite(vector).all():
        raise OptionError(f"{name} must map terms to numbers, or list one for each of {labels}.")
    return vector


def draw_states(rows: np.ndarray, chain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each row's productivity. A firm's chain starts in its first row and runs through gaps."""
    chance, states = np.full(len(rows), chain[0]), np.empty(rows.shape)
    begun = np.logical_or.accumulate(rows >= 0, axis=1)
    for year in range(rows.shape[1]):
        states[:, year] = high = rng.random(len(rows)) < chance
        chance = np.where(begun[:, year], np.where(high, chain[1], chain[2]), chance)
    return states[rows >= 0]


def draw_given(
    evidence: np.ndarray, chain: np.ndarray, begun: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(..., firm, year): paths of states, given each year's log `evidence` for state 1 over 0.

    `chain` is (..., 3), and `begun`, (firm, year), is true from each firm's first year.
    """
    first, stay, rise = np.moveaxis(chain.clip(1e-12, 1 - 1e-12), -1, 0)[..., None]
    filtered, ahead = np.empty(evidence.shape), first + np.zeros(evidence.shape[:-1])
    for year in range(begun.shape[1]):
        filtered[..., year] = high = expit(logit(ahead) + evidence[..., year])
        ahead = np.where(begun[:, year], high * stay + (1 - high) * rise, first)
    states, chance = np.empty(evidence.shape, dtype=bool), filtered[..., -1]
    for year in reversed(range(begun.shape[1])):
        states[..., year] = now = rng.random(chance.shape) < chance
        high = filtered[..., year - 1] * np.where(now, stay, 1 - stay)
        chance = high / (high + (1 - filtered[..., year - 1]) * np.where(now, rise, 1 - rise))
    return states


def draw_outcomes(
    model: GameArguments, stage: FirstStage, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log R&D, innovations and productivity in the sample's rows, at its observed knowledge."""
    high = draw_states(model.decisions.rows, stage.chain, rng)
    own = _draw_own(model, stage, rng)
    return *_decide(model, stage, model.observed | {"s": high}, own, rng), high


def _draw_own(model: GameArguments, stage: FirstStage, rng: np.random.Generator) -> np.ndarray:
    """(2, row): what firm effects add to log innovations, and with the shock to log R&D."""
    data, sample = model.decisions, model.sample
    if not stage.effects:
        return np.zeros((2, len(sample)))
    normals = rng.standard_normal((2, len(data.rows)))[:, sample.firm_index]
    productivity, spending = stage.effects.given(data.start, *normals)
    shocks = draw_shocks(stage.rho, stage.sd, data.rows.shape, rng)
    return np.array([productivity, spending + shocks[data.rows >= 0]])


def _decide(
    model: GameArguments,
    stage: FirstStage,
    states: States,
    own: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    size, planned = len(states["s"]), model.policy_equation.terms.index(states, stage.policy)
    log_rd = planned + own[1] if stage.effects else rng.normal(planned, stage.sd, size)
    with np.errstate(all="ignore"):
        states = {**states, "R": np.exp(log_rd)}
        mean = np.exp(model.innovation_equation.terms.index(states, stage.innovation) + own[0])
    if not (np.all(np.abs(log_rd) < 200) and np.all(mean < 1e100)):
        raise OptionError(
            "These parameters are explosive: simulated R&D or innovations leave the range of "
            "numbers. Lower the elasticities, or tighten the priors that they were drawn from."
        )
    innovations = rng.gamma(mean / stage.dispersion, stage.dispersion, size)
    return log_rd, np.where(innovations < model.threshold, 0.0, innovations)


def simulate_panel(model: GameArguments, stage: FirstStage, rng: np.random.Generator) -> Panel:
    """The model's panel with new outcomes in the sample's rows, and their `productivity`.

    Knowledge that the model builds follows the new innovations; a column of it is kept.
    """
    panel, sample = model.panel, model.sample
    names = [str(panel.column(name).name) for name in (model.rd, model.innovations)]
    rd, innovations = (panel.numeric(name).to_numpy(copy=True) for name in names)
    high = np.full(len(panel), np.nan)
    high[sample.keep] = draw_states(model.decisions.rows, stage.chain, rng)
    own, year = _draw_own(model, stage, rng), panel.column(panel.year).to_numpy()
    rounds = [True] if model.knowledge else [year == each for each in sample.years]
    market = model.market
    for now in (sample.keep & each for each in rounds):
        if not model.knowledge:
            market = read_market(model, panel.assign(**{names[1]: innovations}))
        states = {name: market.frame[name].to_numpy()[now] for name in model.observed}
        states["s"] = high[now]
        log_rd, innovations[now] = _decide(model, stage, states, own[:, now[sample.keep]], rng)
        rd[now] = np.exp(log_rd)
    columns = dict(zip(names, (rd, innovations), strict=True))
    note = f"{' and '.join(names)} are simulated in the rows that the model uses"
    if model.knowledge:
        note += f", with {model.knowledge} held at its values"
    return panel.with_frame(panel.frame.assign(**columns, productivity=high), note, simulated=True)
