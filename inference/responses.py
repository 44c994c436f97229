"""Impulse responses of either model that has them."""

from typing import Any

import pandas as pd

from ..data_prep.errors import OptionError
from ..models.investment.model import InvestmentFactorModel
from ..models.panel_var.model import PanelVAR
from .investment import derived
from .panel_var import responses
from .result import Fit


def impulse_responses(
    fit: Fit, horizon: int = 8, *, level: float = 0.95, **options: Any
) -> pd.DataFrame:
    """The effects of each shock over the following years, with pointwise bands.

    Parameters
    ----------
    fit
        A fit of a `PanelVAR` or an `InvestmentFactorModel`.
    horizon
        How many years to follow.
    level
        The probability of the intervals.
    options
        A `PanelVAR` takes `shocks="orthogonal"` or `"unit"`, and an `InvestmentFactorModel` takes
        `cumulative`.

    Returns
    -------
    DataFrame
        A row for each shock, response and year.

    Examples
    --------
    >>> logs = panel.assign(output=np.log(frame["sales"]), labour=np.log(frame["employment"]))
    >>> var = ib.fit(ib.PanelVAR(logs, ["output", "labour"]), "within")
    >>> responses = ib.impulse_responses(var, horizon=5)
    """
    module = responses if is_var(fit) else derived
    return module.impulse_responses(fit, horizon, level=level, **options)


def is_var(fit: Fit) -> bool:
    """Whether this is a fit of a PanelVAR, and not of an InvestmentFactorModel."""
    if not isinstance(getattr(fit, "model", None), PanelVAR | InvestmentFactorModel):
        raise OptionError("Impulse responses need a fit of a PanelVAR or an InvestmentFactorModel.")
    return isinstance(fit.model, PanelVAR)
