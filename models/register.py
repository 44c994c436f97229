"""The models that a saved fit or a study file can name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..data_prep.errors import OptionError
from ..data_prep.panel import Panel
from .base import Model, require_known
from .game.model import InnovationGame
from .investment.model import InvestmentFactorModel
from .panel_var.model import PanelVAR
from .patents.model import LatentFactorPoisson
from .production.model import ProductionFunction
from .regression.model import PanelRegression
from .system.model import RandomCoefficientSystem

MODELS: dict[str, type[Model]] = {
    model.__name__: model
    for model in (
        InnovationGame,
        InvestmentFactorModel,
        LatentFactorPoisson,
        PanelRegression,
        PanelVAR,
        ProductionFunction,
        RandomCoefficientSystem,
    )
}


def make_model(name: str, panel: Panel, options: Mapping[str, Any], priors: Mapping) -> Model:
    """Construct a model from the plain values of a study file or a saved fit."""
    require_known("model", [name], sorted(MODELS))
    fields = [f for f in dataclasses.fields(MODELS[name]) if f.name not in ("panel", "priors")]
    require_known(f"option of {name}", options, [each.name for each in fields])
    for each in fields:
        required = each.default is each.default_factory is dataclasses.MISSING
        if required and each.name not in options:
            raise OptionError(f"{name} needs a value for {each.name}.")
    return MODELS[name](panel, **options, priors=priors)
