"""Profits from a first stage, by the inequalities of Bajari, Benkard and Levin (2007)."""

import secrets
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import EstimationError, OptionError, require_choice, require_count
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
    typical_profit: float | None = None,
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
        The posterior or bootstrap draws behind the intervals, and the paths for each.
    weights
        `"equal"`, as in the paper, lets the largest firms decide. `"relative"` measures each
        violation against the firm's own discounted R&D.
    rivals_react
        Whether the rivals' transitions depend on a firm's own knowledge. By default they do only
        if the panel has more years than firms; otherwise that coefficient is mostly an artefact.
    typical_profit
        The median firm's profit, if known, which fixes the restricted function's level.
    seed, workers, checkpoint, progress
        As in `fit`. The result does not depend on `workers`.
    """
    model = game_of(fit, "bbl")
    seed = secrets.randbits(31) if seed is None else seed
    if rivals_react is None:
        rivals_react = rivals_can_react(model)
    solving = {"profit": profit, "weights": weights, "typical_profit": typical_profit}
    sizes = {"situations": situations, "alternatives": alternatives, "paths": paths, "years": years}
    settings = {**solving, **sizes, "discount": discount, "draws": draws, "draw_paths": draw_paths}
    settings |= {"rivals_react": rivals_react, "seed": seed}
    _require_settings(model, settings)
    require_workers(workers)

    rng, past = np.random.default_rng(seed), history(model)
    design = forward.draw_experiment(model, situations, alternatives, rng)
    experiment = forward.Experiment(*design, paths, years, discount, int(rng.integers(2**62)))
    stage, transitions = central_stage(fit), past.regress(rivals_react)
    cores = workers if isinstance(workers, int) else None
    central = _estimate(model, stage, transitions, experiment, solving, cores, progress)

    drawn = drawn_stages(fit, draws)
    pieces = run_pieces(
        _estimate,
        {
            at: (
                model,
                each,
                past.regress(rivals_react, rng),
                replace(experiment, paths=draw_paths, seed=int(rng.integers(2**62))),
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
    found = _restricted(model, inequalities, solving["typical_profit"])
    if solving["profit"] == "unrestricted":
        rng = np.random.default_rng(0)
        states = variables(*(rng.choice(model.observed[name], 4000) for name in "FMLY"))
        form, free = inequalities.unrestricted(states, found["form"])
        found = {"form": form, "free": free}
    return found | {
        "distance": inequalities.distance(found["form"]),
        "relative_distance": relative.distance(found["form"]),
        "violated": float(np.mean(inequalities.gains(found["form"]) > 0)),
        "strays": values.strays,
    }


def _restricted(
    model: InnovationGame, inequalities: Inequalities, typical_profit: float | None
) -> dict[str, Any]:
    """The best level among those at which every firm in the sample has positive output."""
    size, typical = model.market.size, inequalities.typical
    levels = np.array([typical_profit]) if typical_profit else LEVELS * model.ranges["R"][1]
    structural = inequalities.restricted(size, levels, bool(np.ptp(model.observed["Y"])))
    roots = np.array([cournot_root(each, size) for each in structural])
    forms = roots[:, :, None] * roots[:, None, :]
    distances = np.array([inequalities.distance(form) for form in forms])
    idle = (variables(*(model.observed[name] for name in "FMLY")) @ roots.T < 0).mean(axis=0)
    best = np.lexsort((distances, idle))[0]
    margins = [marginal_profit(form, typical) for form in forms]
    return {
        "form": forms[best],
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
