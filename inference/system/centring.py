"""Make the groups' own intercepts comparable, wherever the regressors' zeros lie."""

import numpy as np

from ...data_prep.formulas.formula import INTERCEPT
from ...models.system.system import System


def comparable(system: System, influence: np.ndarray) -> np.ndarray:
    """(random, coefficient): from a group's own estimates to the random ones that are compared.

    A group estimates the common slopes too, and its intercept carries their errors times the
    regressors' distance from zero. Delta would then grow when R&D is in dollars instead of
    millions. So intercepts are taken at those regressors' means, which moves all groups' true
    values alike. `influence` is that of `OwnRegressions`.
    """
    # A slope on a column that some group lacks, such as a year's dummy, is not estimated there.
    size = (
        np.linalg.norm(influence, axis=2) * np.linalg.norm(system.roots, axis=1)[:, system.column]
    )
    common = ~system.random & (size > 0.5).all(axis=0)
    intercept = system.terms[system.random] == INTERCEPT
    same = system.equation[system.random][:, None] == system.equation
    means = system.values.mean(axis=0)[system.column]
    return np.eye(len(means))[system.random] + (intercept[:, None] & same & common) * means
