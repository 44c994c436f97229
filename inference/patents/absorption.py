"""What separate loadings do to the meaning of `beta` and `sigma`."""

import numpy as np

from ...data_prep.errors import listing
from ...models.cautions import Caution
from ...models.patents.data import CountData
from .regression import within


def loading_warnings(
    data: CountData, kappa1: float, loadings: np.ndarray, path: np.ndarray, weights: np.ndarray
) -> list[str]:
    """Warnings for a fit with several loadings. `weights`, (firm, year), are the rows' information.

    Where the factor is a trend, loadings are firms' own trends. They then take up nearly all of a
    smooth regressor, such as an R&D stock, and its coefficient can change sign.
    """
    terms = len(data.terms)
    warnings: list[str] = []
    factor = np.broadcast_to(path[:, None], (*weights.shape, 1))
    columns = np.concatenate([data.regressors(kappa1)[..., :terms], factor], axis=2)
    columns = within(columns, weights) * np.sqrt(weights)[..., None]
    products = np.zeros((len(loadings), terms + 1))
    np.add.at(products, data.groups, np.einsum("ftk,ft->fk", columns, columns[..., -1]))
    total = np.sum(columns[..., :-1] ** 2, axis=(0, 1))
    common, separate = (
        total - np.sum(each[:, :-1] ** 2 / (each[:, -1:] + 1e-300), axis=0)
        for each in (products.sum(axis=0, keepdims=True), products)
    )
    if (lost := separate < common / 3).any():
        shares = (
            f"{data.terms[k]} ({1 - separate[k] / common[k]:.0%})" for k in np.flatnonzero(lost)
        )
        warnings.append(
            Caution(
                "Separate loadings absorb most of the variation that one loading leaves in "
                f"{listing(shares)}. The coefficient rests on the remainder, and may differ even "
                "in sign from that of loadings='common' or 'fixed-effects'.",
                "absorbed",
                *(f"beta[{data.terms[k]}]" for k in np.flatnonzero(lost)),
            )
        )
    if (negative := np.mean(loadings < 0)) > 0.25:
        warnings.append(
            Caution(
                f"{negative:.0%} of the loadings are negative, so sigma, their mean, does not "
                "measure the factor's size. Their median absolute value is "
                f"{np.median(np.abs(loadings)):.3g}.",
                "interpretation",
                "sigma",
            )
        )
    return warnings
