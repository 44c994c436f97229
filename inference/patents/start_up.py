"""The classical estimators search over kappa0 * kappa1, and not over kappa0.

kappa0 * n[first] is constant for a firm, so its effect absorbs it. What is left is the product's
impulse, a year later. In kappa0 the likelihood has a wall at kappa1 = 0, which a search can cross
only by way of infinity. In the product it is smooth.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...models.cautions import Caution
from ...models.patents.data import CountData


def delayed(data: CountData) -> CountData:
    """A dynamic model's data, such that the last coefficient is kappa0 * kappa1."""
    impulses = data.impulses.copy()
    impulses[..., -1] = np.pad(data.impulses[:, :-1, -1], ((0, 0), (1, 0)))
    return replace(data, impulses=impulses)


def kappa0(
    product: float, kappa1: float, d_product: np.ndarray, d_kappa1: np.ndarray
) -> tuple[float, np.ndarray]:
    """kappa0 and its derivatives, given those of the product and of kappa1."""
    value = product / kappa1
    return value, (d_product - value * d_kappa1) / kappa1


def ratio_warning(idata: xr.DataTree) -> list[str]:
    """A ratio has no bounded interval if its denominator's includes zero (Fieller, 1954)."""
    estimates = idata["estimate"]
    if "kappa1" not in estimates or not float(estimates["kappa0"]):
        return []
    if not abs(float(estimates["kappa1"])) < 1.96 * float(idata["standard_error"]["kappa1"]):
        return []
    product = float(estimates["kappa0"] * estimates["kappa1"])
    return [
        Caution(
            f"The data identify only kappa0 * kappa1 ({product:.3g}), and kappa1's 95% interval "
            "includes zero. So kappa0's estimate and interval mean nothing. The other coefficients "
            "are not affected.",
            "not_identified",
            "kappa0",
            "kappa1",
        )
    ]
