"""The memory that the classical fits take, by rules fitted to their measured peaks."""

from ...models.patents.model import LatentFactorPoisson
from ..memory import require_memory

_FOR_DRAWS = 4400  # numbers for each firm, in drawing its effect


def require_room(model: LatentFactorPoisson, method: str) -> None:
    """Refuse a panel that is too large. Each firm has a few matrices of its years by its years."""
    firms, years = model.data.counts.shape
    plain = method == "fixed-effects" and not model.own_shocks
    require_memory(
        firms * (6.5 * years**2 if plain else _FOR_DRAWS + 4 * years**2),
        f"{method} on {firms:,} firms by {years} years",
        "Fit fewer firms or years, or use PanelRegression by 'ml', which needs far less.",
    )
