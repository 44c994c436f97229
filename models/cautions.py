"""Warnings, which are text to their readers and carry a code for programs."""

import re
import warnings
from contextvars import ContextVar
from typing import Self

OTHER = "other"
FEW_CLUSTERS = 50
"""Below this many clusters or firms, large-sample errors and normal quantiles mislead."""
OWN_DRAWS = ContextVar("own_draws", default=False)
"""Set while innobayes itself draws data from a fast form."""


class Caution(str):
    """A warning's text, with a `code` for its kind and the `parameters` that it concerns.

    A parameter is a variable, such as `beta`, or one element's label, such as `beta[log(rd)]`.
    """

    code: str
    parameters: tuple[str, ...]

    def __new__(cls, text: str, code: str = OTHER, *parameters: str) -> Self:
        caution = super().__new__(cls, text)
        caution.code, caution.parameters = code, tuple(map(str, parameters))
        return caution

    @classmethod
    def of(cls, text: str) -> Self:
        """`text` itself if it has a code. A user's own model may give plain strings."""
        return text if isinstance(text, cls) else cls(text)

    @property
    def headline(self) -> str:
        """The first sentence, without its full stop."""
        return re.split(r"[.](?: |$)", self)[0]

    def concerns(self, label: str) -> bool:
        """Whether it bears on the element `label`. Weak instruments bear on all."""
        names = {label, label.partition("[")[0]}
        named = names & set(self.parameters)
        if self.code == OTHER and not self.parameters:  # A user's own estimator gave plain text.
            named = {
                x
                for x in names
                if len(x) > 1 and re.search(rf"(?<!\w){re.escape(x)}(?![\w[])", self)
            }
        return bool(named) or self.code == "weak_instruments"


def warn_of_fast_draws() -> None:
    """For a fast form's `random`, which a user may reach through PyMC's predictive sampling."""
    if not OWN_DRAWS.get():
        text = (
            "The fast form of a model replicates the data that it was built on. It takes their "
            "totals or means as given, so its draws may ignore a change in the data. To predict, "
            "use fit.predict, ib.counterfactual or model.build(form='generative')."
        )
        warnings.warn(Caution(text, "fast_form"), stacklevel=2)
