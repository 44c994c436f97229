"""Plots of the impulse responses of either model that has them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..inference.responses import is_var
from ..inference.result import Fit
from .comparison import name_fits
from .investment import plots as investment
from .panel_var import plots as panel_var

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_impulse_responses(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit], *source: str, **options: Any
) -> "Figure":
    """Plot the `impulse_responses` of one or more fits of a model.

    Parameters
    ----------
    fits
        A fit, a list of fits, or a mapping from names to fits.
    source
        For a `PanelVAR`, whose shocks: the firm's `"own"` (the default) or its `"leader"`'s.
    options
        Those of `impulse_responses`.

    Returns
    -------
    Figure
        A panel for each shock and response.

    Examples
    --------
    >>> logs = panel.assign(output=np.log(frame["sales"]), labour=np.log(frame["employment"]))
    >>> var = ib.fit(ib.PanelVAR(logs, ["output", "labour"]), "within")
    >>> figure = ib.plot_impulse_responses(var)
    """
    plots: Any = panel_var if all(map(is_var, name_fits(fits).values())) else investment
    return plots.plot_impulse_responses(fits, *source, **options)
