"""The investment model's section of the report."""

from collections.abc import Mapping

from ...inference.result import Fit
from ...models.investment.model import InvestmentFactorModel
from ..figures import Exhibit, exhibitor
from .plots import plot_covariances, plot_impulse_responses, plot_variances


@exhibitor(InvestmentFactorModel)
def shocks_and_covariances(fits: Mapping[str, Fit]) -> list[Exhibit]:
    """What the two shocks do, how much they explain, and how well the covariances fit."""
    return [
        Exhibit(
            "Responses to profitability and technology",
            plot_impulse_responses(fits, cumulative=True),
            "Technology is told from profitability by assumption: it does not move sales until "
            "the gestation lag has passed, and its effect on growth lasts.",
        ),
        Exhibit(
            "What drives each series",
            plot_variances(fits),
            "Sales and R&D have no noise of their own, so measurement error in them is counted "
            "as profitability and technology.",
        ),
        Exhibit(
            "Observed and fitted covariances",
            plot_covariances(fits),
            "q is the return; ds, dk and dr are the growth of sales, capital and R&D. The model "
            "says that nothing predicts returns, so the top row is zero after lag 0.",
        ),
    ]
