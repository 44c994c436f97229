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
    """The `impulse_responses` of one or more fits of a model, with that function's options.

    For a `PanelVAR`, `source` is `"own"` (the default) or `"leader"`.
    """
    plots: Any = panel_var if all(map(is_var, name_fits(fits).values())) else investment
    return plots.plot_impulse_responses(fits, *source, **options)
