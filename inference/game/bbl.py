"""Profits from a first stage, by the inequalities of Bajari, Benkard and Levin (2007)."""

import secrets
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import (
    DataError,
    EstimationError,
    OptionError,
    require_choice,
    require_count,
)
from ...models.cautions import Caution
from ...models.game.model import InnovationGame
from ...models.game.profit import cournot_root, marginal_profit, variables
from ...models.game.stage import FirstStage
from ..estimators import Folder, Workers
from ..execution.parallel import require_workers, run_pieces
from ..result import Fit
from . import forward
from .inequalities import LEVELS, Inequalities
from .profits import Profits
from .states import central_stage, drawn_stages, game_of
from .transitions import Transitions, history, rivals_can_react

_AS_GOOD = 0.01
"""Levels of profit whose distance is within this of the least are not told apart."""


def bbl(
    fit: Fit,
    profit: str = "restricted",
    *,
    situations: int = 250,
    alternatives: int = 25,
    paths: int = 2500,
    years: int = 75,
    discount: float = 0.95,
    draws: int = 100,
    draw_paths: int = 100,
    weights: str = "equal",
    rivals_react: bool | None = None,
    typical_profit: float | str | None = None,
    seed: int | None = None,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Profits:
    """The profit function under which firms gain least by scaling their R&D up or down.

    Parameters
    ----------
    fit
        A fit of an `InnovationGame`, by any method.
    profit
        `"restricted"` for Cournot's four parameters, or `"unrestricted"` for 18 terms, free as
        far as the policies move them.
    situations, alternatives, paths, years, discount
        The simulation behind the estimate, which begins from `situations` observed firm-years.
        The defaults are the paper's.
    draws, draw_paths
        The posterior or bootstrap draws behind the intervals, and the paths for each. Each draw
        has its own starts and multiples, so the intervals include the simulation's noise.
    weights
        `"equal"`, as in the paper, lets the largest firms decide. `"relative"` measures each
        violation against the firm's own discounted R&D.
    rivals_react
        Whether the rivals' transitions depend on a firm's own knowledge. By default they do only
        if the panel has more years than firms; otherwise that coefficient is mostly an artefact.
    typical_profit
        The median firm's profit, if known, which fixes the restricted function's level. It may
        name a column of profit before R&D in the firms' accounts, whose median is then taken.
    seed, workers, checkpoint, progress
        As in `fit`. The result does not depend on `workers`.

    Returns
    -------
    Profits
        With `summary()`, `marginal(knowledge)`, `marginal_return()` and `unidentified()`.

    Examples
    --------
    >>> industry = ib.solve_industry(ib.Primitives.example(productivity_sd=0)).simulate(seed=1)
    >>> formulas = {"policy": "log(F)", "innovation": "log(R) + log(F)"}
    >>> model = ib.InnovationGame(industry, "rd", "innovations", "knowledge", **formulas)
    >>> fit = ib.fit(model, "em", bootstrap=2, seed=1, progress=False)
    >>> profits = ib.bbl(fit, situations=20, paths=20, draws=0, seed=1, progress=False)
    >>> bool(profits.summary()["estimate"]["d/dF, median"] > 0)
    True
    """
    model = game_of(fit, "bbl")
    seed = secrets.randbits(31) if seed is None else seed
    if rivals_react is None:
        rivals_react = rivals_can_react(model)
    if isinstance(typical_profit, str):
        typical_profit = _from_accounts(model, typical_profit)
    solving = {"profit": profit, "weights": weights, "typical_profit": typical_profit}
    sizes = {"situations": situations, "alternatives": alternatives, "paths": paths, "years": years}
    settings = {**solving, **sizes, "discount": discount, "draws": draws, "draw_paths": draw_paths}
    settings |= {"rivals_react": rivals_react, "seed": seed}
    _require_settings(model, settings)
    require_workers(workers)

    rng, past = np.random.default_rng(seed), history(model)

    def experiment(count: int) -> forward.Experiment:
        design = forward.draw_experiment(model, situations, alternatives, rng)
        return forward.Experiment(*design, count, years, discount, int(rng.integers(2**62)))

    stage, transitions = central_stage(fit), past.regress(rivals_react)
    cores = workers if isinstance(workers, int) else None
    central = _estimate(model, stage, transitions, experiment(paths), solving, cores, progress)

    drawn = drawn_stages(fit, draws)
    pieces = run_pieces(
        _estimate,
        {
            at: (
                model,
                each,
                past.regress(rivals_react, rng),
                experiment(draw_paths),
                solving,
            )
            for at, each in enumerate(drawn)
        },
        label="bbl: draws of the first stage",
        workers=workers,
        checkpoint=checkpoint,
        progress=progress,
    )
    warnings = _warnings(fit, central)
    if pieces.failures:
        lost = f"{len(pieces.failures)} of {len(drawn)} draws of the first stage gave no profits"
        cause = next(iter(pieces.failures.values()))
        if 2 * len(pieces.failures) > len(drawn):
            raise EstimationError(f"{lost}. {cause} With draws=0, bbl gives the estimate alone.")
        warnings.append(
            Caution(f"{lost}, and the intervals leave them out. The first: {cause}", "failed_draws")
        )
    if 0 < len(drawn) < 40:
        warnings.append(
            Caution(
                f"The intervals rest on {len(drawn)} draw(s), so they are too narrow. Raise draws, "
                "here or in the fit.",
                "few_draws",
            )
        )

    found = [central, *pieces.results.values()]
    restricted = profit == "restricted"
    columns = ["typical profit", "distance", "d/dF, median"]
    return Profits(
        fit=fit,
        settings=settings,
        stages=[stage, *(drawn[at] for at in pieces.results)],
        forms=np.array([each["form"] for each in found]),
        structural=np.array([each["structural"] for each in found]) if restricted else None,
        transitions=transitions,
        strays=pd.DataFrame(central["strays"], list("FMLY"), ["outside", "floor", "ceiling"]),
        levels=pd.DataFrame(central["levels"], columns=columns) if restricted else None,
        statistics={
            "inequalities": situations * alternatives,
            "violated": central["violated"],
            "distance": central["distance"],
            "outside_data": float(central["strays"][0, 0]),
            **({} if restricted else {"free_combinations": central["free"]}),
        },
        warnings=tuple(warnings),
        value_slopes=np.array([each["slopes"] for each in found]),
        extremes=np.array([each["extremes"] for each in found]) if restricted else None,
    )


def _estimate(
    model: InnovationGame,
    stage: FirstStage,
    transitions: Transitions,
    experiment: forward.Experiment,
    solving: dict[str, Any],
    cores: int | None = 1,
    progress: bool = False,
) -> dict[str, Any]:
    """Simulate and minimise for one value of the first stage."""
    values = forward.simulate_values(
        model, stage, transitions, experiment, cores=cores, progress=progress
    )
    typical = forward.typical_firm(model)
    relative = Inequalities.of(values.sums, typical, relative=True)
    if np.abs(relative.terms[:, 0]).max() * model.ranges["R"][1] < 1e-6 * typical[1]:
        raise EstimationError(
            "R&D does not raise innovations in this first stage, so no profits can explain why "
            "firms pay for it. Try an innovation formula with fewer terms."
        )
    inequalities = Inequalities.of(values.sums, typical, solving["weights"] == "relative")
    effects = forward.relative_effects(model, stage)[model.sample.keep][experiment.rows]
    effects = effects.repeat(len(experiment.multiples) - 1, axis=0)
    found = _restricted(model, inequalities, effects, solving["typical_profit"])
    inequalities, relative = (x.valued(effects @ found["slopes"]) for x in (inequalities, relative))
    if solving["profit"] == "unrestricted":
        rng = np.random.default_rng(0)
        states = variables(*(rng.choice(model.observed[name], 4000) for name in "FMLY"))
        form, free = inequalities.unrestricted(states, found["form"])
        found = {"form": form, "free": free, "slopes": found["slopes"]}
    return found | {
        "distance": inequalities.distance(found["form"]),
        "relative_distance": relative.distance(found["form"]),
        "violated": float(np.mean(inequalities.gains(found["form"]) > 0)),
        "strays": values.strays,
    }


def _restricted(
    model: InnovationGame,
    inequalities: Inequalities,
    effects: np.ndarray,
    typical_profit: float | None,
) -> dict[str, Any]:
    """The best level among those at which every firm in the sample has positive output."""
    size, typical = model.market.size, inequalities.typical
    levels = np.array([typical_profit]) if typical_profit else LEVELS * model.ranges["R"][1]
    economy = bool(np.ptp(model.observed["Y"]))
    structural, slopes = inequalities.restricted(size, levels, economy, effects)
    roots = np.array([cournot_root(each, size) for each in structural])
    forms = roots[:, :, None] * roots[:, None, :]
    pairs = zip(forms, slopes, strict=True)
    distances = np.array([inequalities.valued(effects @ x).distance(form) for form, x in pairs])
    idle = (variables(*(model.observed[name] for name in "FMLY")) @ roots.T < 0).mean(axis=0)
    best = np.lexsort((distances, idle))[0]
    margins = [marginal_profit(form, typical) for form in forms]
    allowed = (idle <= idle[best]) & (distances <= distances[best] + _AS_GOOD)
    return {
        "form": forms[best],
        "slopes": slopes[best],
        "extremes": structural[np.flatnonzero(allowed)[[0, -1]]],
        "structural": structural[best],
        "levels": np.column_stack([levels, distances, margins])[idle <= idle[best]],
        "idle": float(idle[best]),
        "unbounded": bool(len(levels) > 1 and best == len(levels) - 1),
    }


def _warnings(fit: Fit, central: dict[str, Any]) -> list[str]:
    model = game_of(fit, "bbl")
    found = [] if fit.converged else ["The first stage did not converge."]
    if (left := central["relative_distance"]) > 0.1:
        found.append(
            Caution(
                "No profit function of this form makes the estimated policy nearly optimal: with "
                f"firms weighed alike, the distance is {left:.0%} of what it would be without "
                "profits. Compare weights='relative' and other first-stage formulas before "
                "relying on it.",
                "poor_fit",
            )
        )
    quartiles = np.quantile(model.observed["F"], [0.25, 0.5, 0.75])
    at = variables(quartiles, *forward.typical_firm(model)[3:])
    if (marginal_profit(central["form"], at) < 0).any():
        found.append(
            Caution(
                "Marginal profit is negative at a quartile of knowledge, which is implausible.",
                "implausible",
            )
        )
    if central.get("unbounded"):
        found.append(
            Caution(
                "The inequalities put no ceiling on the level of profit, so it is the highest "
                "tried. The four parameters rest on that limit. typical_profit sets the level.",
                "boundary",
            )
        )
    if central.get("idle"):
        found.append(
            Caution(
                f"At this level of profit, {central['idle']:.1%} of firm-years produce nothing.",
                "implausible",
            )
        )
    for name, (outside, floor, ceiling) in zip("FMLY", central["strays"], strict=True):
        if outside > (0.1 if name == "F" else 0.5):
            found.append(
                Caution(
                    f"Simulated {name} lies outside the data's range in {outside:.0%} of "
                    f"discounted years, and is held at a bound in {floor + ceiling:.0%}. There "
                    "the first stage is an extrapolation.",
                    "extrapolation",
                )
            )
    return found


def _from_accounts(model: InnovationGame, column: str) -> float:
    level = float(model.panel.numeric(column)[model.sample.keep].median())
    if not level > 0:
        raise DataError(
            f"typical_profit must be positive, but the sample's median {column} is {level:g}. "
            f"Give profit before R&D, in the units of {model.rd}."
        )
    return level


def _require_settings(model: InnovationGame, settings: dict[str, Any]) -> None:
    require_choice("profit", settings["profit"], ("restricted", "unrestricted"))
    require_choice("weights", settings["weights"], ("equal", "relative"))
    require_choice("rivals_react", settings["rivals_react"], (True, False))
    least = {"situations": 5, "alternatives": 4, "paths": 2, "years": 2, "draw_paths": 2}
    for name, count in (least | {"draws": 0, "seed": 0}).items():
        require_count(name, settings[name], count)
    if not (isinstance(discount := settings["discount"], Real) and 0 < float(discount) < 1):
        raise OptionError(f"discount must lie between 0 and 1, such as 0.95, not {discount!r}.")
    if (level := settings["typical_profit"]) is not None:
        if not (isinstance(level, Real) and 0 < float(level) < np.inf):
            raise OptionError(f"typical_profit must be a positive number, not {level!r}.")
        if settings["profit"] != "restricted":
            raise OptionError("typical_profit needs profit='restricted': the other has no level.")
    if "R" not in model.terms[1].used:
        raise OptionError("bbl needs an innovation formula in which R&D matters. Add log(R).")
