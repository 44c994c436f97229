"""Each group's own estimates beside its partly pooled ones."""

import numpy as np
import pandas as pd

from ...data_prep.errors import OptionError
from ...models.system.model import RandomCoefficientSystem
from ...models.system.moments import Moments
from ...models.system.own import absorbed, expected_own, own_regressions
from ..result import Fit


def shrinkage(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """Each group's own estimates beside its partly pooled ones.

    A group's own estimate is 2SLS on its rows alone, with errors that take them as independent.
    It is missing where the group has no such regression. An own intercept is net of the fit's
    effect of the regressors that are constant within groups.

    Parameters
    ----------
    fit
        A fit of a `RandomCoefficientSystem` by `nuts`, `smc`, `rcm2sls` or `rcm3sls`.
    level
        The intervals' probability.

    Returns
    -------
    DataFrame
        By random coefficient and group: `rows`, `own`, `own_se`, `pooled`, `lower` and `upper`.

    Examples
    --------
    >>> equations = ["log(sales) ~ log(capital)", "log(rd) ~ log(sales) + lag(log(tobinq))"]
    >>> model = ib.RandomCoefficientSystem(example_panel(), equations, firm_effects=True)
    >>> ib.shrinkage(ib.fit(model, "rcm3sls")).index.names[1]
    'group'
    """
    model = getattr(fit, "model", None)
    if not isinstance(model, RandomCoefficientSystem) or "group_beta" not in fit.variables:
        raise OptionError(
            "This needs a fit with random coefficients: a RandomCoefficientSystem on a panel "
            "with industries, by 'nuts', 'smc', 'rcm2sls' or 'rcm3sls'."
        )
    system, estimates = model.filtered, fit.estimates
    moments = Moments.of(system)
    own = own_regressions(moments)
    exists = np.array([1 if name not in own.obstacles else np.nan for name in system.groups])
    through = (expected_own(system) * absorbed(system))[..., ~system.yearly]
    group_level = through @ estimates["beta"].to_numpy()
    variance = np.diagonal(own.covariance(moments.noise(own.sigma)), axis1=1, axis2=2)
    index = pd.MultiIndex.from_product(
        [system.labels[system.random], system.groups], names=["coefficient", "group"]
    )
    table = pd.DataFrame(
        {
            "rows": np.tile(system.rows, system.random.sum()),
            "own": ((own.beta[:, system.random] - group_level).T * exists).ravel(),
            "own_se": (np.sqrt(variance[:, system.random].clip(0)).T * exists).ravel(),
        },
        index,
    )
    pooled = fit.summary(level, "group_beta").rename(columns={"estimate": "pooled"})
    pooled.index = estimates["group_beta"].to_series().index.swaplevel().set_names(index.names)
    return table.join(pooled[["pooled", "lower", "upper"]])
