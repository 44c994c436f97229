"""What the game refuses, and what it warns of."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import DataError, FormulaError, OptionError, require_choice, require_count
from ...data_prep.formulas.formula import require_independent
from ..cautions import Caution
from .arguments import GameArguments
from .differences import evidence_of_effects
from .equation import ANCHORED, RISING
from .market import RETENTION
from .stage import FirstStage

_FEWEST_FIRMS = 8


def require_options(model: GameArguments) -> None:
    """Refuse options of the wrong kind."""
    require_count("states", model.states)
    require_choice("states", model.states, (1, 2))
    if not isinstance(model.firm_effects, bool):
        raise OptionError(f"firm_effects must be True or False, not {model.firm_effects!r}.")
    if model.subsidy_from is not None:
        require_count("subsidy_from", model.subsidy_from, least=0)
    if not (isinstance(model.threshold, Real) and 0 < float(model.threshold) < np.inf):
        raise OptionError(f"threshold must be a positive number, not {model.threshold!r}.")
    if model.anchors is None:
        return
    try:
        values = np.array([model.anchors[name] for name in ANCHORED], dtype=float)
        ordered = values.shape[1:] == (3,) and (np.diff(values) >= 0).all()
        valid = ordered and np.isfinite(values).all() and (np.delete(values, 3, axis=0) > 0).all()
    except (KeyError, TypeError, ValueError, IndexError):
        valid = False
    if not (valid and isinstance(model.anchors, Mapping)):
        raise OptionError(
            f"anchors must give the least, typical and greatest of each of {', '.join(ANCHORED)}, "
            "as another model's `ranges` does."
        )


def require_estimable(model: GameArguments) -> None:
    """Refuse formulas that these data cannot estimate."""
    used = model.terms[0].used | model.terms[1].used
    if "Y" in used and model.economy is None:
        raise FormulaError("A formula uses Y, so name its column with economy=.")
    if "subsidy" in used and not model.spans_subsidy:
        raise DataError(
            f"A formula uses subsidy, but {span(model)}, so its effect cannot be estimated. "
            "Remove those terms; tax_credit can still take a response from elsewhere."
        )
    if "s" in used and "s" not in model.terms[1].names:
        raise FormulaError(
            "State 1 is the more productive, so the innovation formula needs the term s. "
            "For a model without states, use states=1."
        )
    needed = sum(len(terms.names) for terms in model.terms) + 5
    if len(model.sample) <= needed:
        raise DataError(f"The model needs more than {needed} firm-years.\n{model.sample}")
    if model.firm_effects:
        years = np.bincount(model.sample.firm_index)
        if (long := int((years >= 3).sum())) < _FEWEST_FIRMS:
            raise DataError(
                f"Firm effects need at least {_FEWEST_FIRMS} firms with three years each, to tell "
                f"them from a persistent shock, and this sample has {long}.\n{model.sample}"
            )
    amounts = model.market.frame["innovations"][model.sample.keep]
    if not (amounts >= model.threshold).any():
        raise DataError(
            f"{model.innovations} never reaches the threshold of {model.threshold:g}, one uncited "
            "patent, so nothing can be learnt. If it is in other units, lower threshold."
        )
    data, equations = model.decisions, (model.policy_equation, model.innovation_equation)
    for equation, design in zip(equations, (data.policy, data.innovation), strict=True):
        terms = equation.terms
        if not np.isfinite(design).all():
            raise FormulaError(f"The {terms.role} formula is not finite in every row.")
        stacked = (design @ equation.centring).reshape(-1, design.shape[-1])[:, 1:]
        if stacked.size:
            columns = pd.DataFrame(stacked, columns=terms.names[1:])
            require_independent(columns - columns.mean(), columns, f"the {terms.role}'s intercept")


def span(model: GameArguments) -> str:
    """Why the sample does not span the subsidy's start."""
    if model.subsidy_from is None:
        return "the model has no subsidy_from"
    years = model.sample.years
    return (
        f"the sample ({years[0]}-{years[-1]}) does not span the credit's start in "
        f"{model.subsidy_from}"
    )


def cautions(model: GameArguments, estimates: xr.Dataset) -> list[str]:
    """Warnings for any method's point estimates."""
    found: list[str] = []
    if model.subsidy_from is not None and not model.spans_subsidy:
        found.append(
            Caution(f"The policy has no subsidy terms, because {span(model)}.", "left_out")
        )
    amounts = model.decisions.innovations
    if small := int(((amounts > 0) & (amounts < model.threshold)).sum()):
        found.append(
            Caution(
                f"{small:,} positive value(s) of {model.innovations} lie below the threshold of "
                f"{model.threshold:g}, and count as no innovation. If the unit is not one "
                "citation, set threshold to the least amount that can be recorded.",
                "threshold",
            )
        )
    common = sorted({"M", "L", "Y"} & (model.terms[0].used | model.terms[1].used))
    if common and (years := len(set(model.sample.year_index))) < 10:
        found.append(
            Caution(
                f"The effects of {' and '.join(common)} rest on {years} years of one market. They "
                "also absorb each year's common shock and, as the largest firms have the smallest "
                "rivals, a firm's own size. Do not read them as spillovers; try formulas without "
                "them.",
                "weakly_identified",
            )
        )
    if (doubt := float(estimates.get("labels_reversed", 0))) > 0.025:
        found.append(
            Caution(
                f"The data hardly say which state is the more productive: {doubt:.0%} of the draws "
                "have the labels the other way round, which widens the intervals of the terms in s "
                "and of the probabilities. Profits and policy results do not depend on the labels.",
                "labels",
            )
        )
    stage, equation = FirstStage.of(estimates), model.innovation_equation
    least = equation.positives(equation.centring @ stage.innovation)
    for variable, name in RISING.items():
        if least.get(name, 1.0) < 1e-6:
            found.append(
                Caution(
                    f"The bound that innovations must not fall with {variable} binds: for some "
                    "firms the estimated elasticity is zero, and errors near a bound are "
                    "unreliable.",
                    "boundary",
                )
            )
    if (persistence := _persistence(model, stage)) > 0.3:
        found.append(
            Caution(
                f"The R&D that the model leaves unexplained is correlated {persistence:.2f} with "
                "last year's, where the likelihood assumes 0. A posterior's intervals are then "
                "too narrow; em's bootstrap of firms allows for this."
                + " So does firm_effects=True."
                * (not model.firm_effects),
                "dependent_rows",
            )
        )
    if not model.firm_effects and (p := evidence_of_effects(model, stage)) < 0.05:
        found.append(
            Caution(
                f"Firms differ permanently in ways that the model leaves out (p = {p:.1g}). "
                "Knowledge then stands in for those differences, which biases the elasticities "
                "and bbl's profits. Fit with firm_effects=True.",
                "firm_effects",
            )
        )
    if (growth := _growth_of_giants(model, stage)) > 0.01:
        found.append(
            Caution(
                "The first stage is explosive: a firm with 100 times the largest knowledge would "
                f"still grow by {min(growth, 99):.0%} a year. bbl refuses it if simulated firms "
                "get far. Use formulas that level off, such as a policy that is linear in log(F).",
                "explosive",
            )
        )
    return found


def _persistence(model: GameArguments, stage: FirstStage) -> float:
    """The first autocorrelation of log R&D less its expected policy."""
    left = model.sample.grid(model.residuals(stage))
    if stage.effects:
        left = left[:, 1:] - stage.rho * left[:, :-1]
    products = left[:, 1:] * left[:, :-1]
    pairs = np.isfinite(products).sum()
    return float(np.nansum(products) / pairs / np.nanmean(left**2)) if pairs >= 30 else 0.0


def _growth_of_giants(model: GameArguments, stage: FirstStage) -> float:
    """Expected growth of knowledge far beyond the data, in the mean over the states."""
    states = {
        name: np.median(values) for name, values in model.observed.items() if "lag" not in name
    }
    states |= {"lag(M)": states["M"], "lag(L)": states["L"], "s": np.arange(2.0)}
    states["F"] = 100 * model.observed["F"].max()
    with np.errstate(all="ignore"):
        states["R"] = np.exp(model.terms[0].index(states, stage.policy))
        rate = RETENTION + np.exp(model.terms[1].index(states, stage.innovation)) / states["F"]
        shares = np.array([1 - stage.chain[1], stage.chain[2]]) + 1e-9
        return float(np.expm1((shares * np.log(rate)).sum() / shares.sum()))
