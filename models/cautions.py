"""Warnings, which are text to their readers and carry a code for programs."""

import re
from typing import Self

OTHER = "other"
FEW_CLUSTERS = 50
"""Below this many clusters or firms, large-sample errors and normal quantiles mislead."""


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
        named = {label, label.partition("[")[0]} & set(self.parameters)
        return bool(named) or self.code == "weak_instruments"
