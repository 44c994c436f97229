"""What a regression refuses."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data_prep.errors import DataError, OptionError, unknown
from ...data_prep.formulas.formula import Formula
from ...data_prep.sample import Sample


def as_terms(name: str, given: Any) -> tuple[str, ...]:
    """One term or several, as a tuple."""
    terms = [given] if isinstance(given, str) else given or ()
    if not isinstance(terms, Sequence) or not all(isinstance(each, str) for each in terms):
        raise OptionError(
            f"{name} must be a list of terms, such as ['log(rd)'], not {given!r:.60}."
        )
    return tuple(terms)


def among(name: str, given: Sequence[str], columns: Sequence[str]) -> tuple[str, ...]:
    """The regressors' `columns` that the terms `given` make, whatever their spaces."""
    found: list[str] = []
    for term in (x for text in given for x in Formula(text, response=False).terms):
        if not (own := [x for x in columns if x == term or x.startswith(f"{term}[")]):
            raise OptionError(f"{name} must name regressors. " + unknown("term", term, columns))
        found += own
    return tuple(dict.fromkeys(found))


def require_values(
    sample: Sample, name: str, values: np.ndarray, wrong: np.ndarray, rule: str
) -> None:
    """Refuse the first of the sample's rows that is `wrong`. `rule` has {} for that row."""
    if wrong.any():
        at = int(np.argmax(wrong))
        place = sample.panel.describe(sample.rows[at], float(values[at]))
        raise DataError(f"{name} {rule.format(place)}")


def with_weights(sample: Sample, name: str) -> Sample:
    """Leave out the rows without a positive weight."""
    weights = sample.panel.numeric(name).to_numpy()
    own = weights[sample.keep]
    rule = "holds weights, which must be finite and cannot be negative, but {}."
    require_values(sample, name, own, (own < 0) | np.isinf(own), rule)
    return sample.drop(np.isnan(weights), f"{name} is missing").drop(
        weights == 0, f"the weight {name} is zero"
    )
