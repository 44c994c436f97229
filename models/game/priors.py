"""Default priors. They refer to the typical firm, whose innovations just offset depreciation."""

import numpy as np

from ..priors import Prior, PriorSlot
from .arguments import GameArguments
from .effects import EFFECTS
from .equation import GAP, RISING
from .market import RETENTION
from .stage import CHAIN


def prior_slots(model: GameArguments) -> dict[str, PriorSlot]:
    """Each is unchanged when the states exchange their labels, which the sampler exploits."""
    policy, innovation = model.policy_equation, model.innovation_equation
    upkeep = (1 - RETENTION) * model.ranges["F"][1]

    def centred(level: float, scales: np.ndarray, labels: list[str]) -> PriorSlot:
        mean = np.eye(len(scales))[0] * np.log(level)
        return PriorSlot(Prior("Normal", mu=mean, sigma=scales), labels=[labels])

    def positive(scale: float) -> PriorSlot:
        return PriorSlot(Prior("HalfNormal", sigma=scale), "positive")

    scales = {RISING["R"]: 0.5, RISING["F"]: 0.7, GAP: 1.0}
    free = innovation.prior_scales()[innovation.free]
    slots = {
        "policy_centred": centred(model.ranges["R"][1], policy.prior_scales(), policy.names),
        "innovation_centred": centred(upkeep, free, innovation.free_names),
        **{name: positive(scales[name]) for name in innovation.bounded},
        "sd": PriorSlot(Prior("LogNormal", mu=np.log(0.5), sigma=0.75), "positive"),
        "dispersion": PriorSlot(Prior("LogNormal", mu=np.log(upkeep / 4), sigma=1.5), "positive"),
    }
    if model.two_states:
        for name, (alpha, beta) in zip(CHAIN, ((2, 2), (2, 1), (1, 2)), strict=True):
            slots[name] = PriorSlot(Prior("Beta", alpha=alpha, beta=beta), "unit")
    if model.firm_effects:
        either_sign = PriorSlot(Prior("Uniform", lower=-1, upper=1), "correlation")
        slope = PriorSlot(Prior("Normal", mu=0, sigma=0.5))
        chosen = either_sign, positive(0.75), positive(1.0), either_sign, slope, slope
        slots |= zip(EFFECTS, chosen, strict=True)
    return slots
