"""The default priors, scaled to the data's spread, and where the chains start."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..priors import Prior, PriorSlot, Support
from .likelihood import DIMS, shapes
from .spells import Spells


def slots(spells: Spells) -> dict[str, PriorSlot]:
    """Each slope's prior is in standard deviations of its outcome per one of its regressor."""
    data = spells.data
    x = data.centred(data.x)[data.observed].std(axis=0)
    y = data.centred(data.y)[data.observed].std() or 1.0
    first, z = x[spells.endogenous], x[spells.exogenous]
    w = first[spells.chosen]

    def ratios(sizes: np.ndarray) -> np.ndarray:
        return np.outer(sizes, 1 / sizes)[np.tril_indices(len(sizes), -1)]

    # The likelihood has a long ridge that trades labour for capital and reaches negative
    # elasticities. In logs, y / x is near 1, so this centres inputs on equal shares of output.
    inputs = data.inputs & np.isin(np.arange(len(x)), spells.endogenous[spells.chosen])
    means = {"beta": inputs * y / x / max(inputs.sum(), 1)}
    # Wider priors on the inputs' VAR would be mostly explosive, which no panel of firms is.
    means["persistence"], own = 0.6 * np.eye(len(w)), np.eye(len(w), dtype=bool)
    normal: dict[str, Any] = {
        "beta": np.where(inputs, 0.3, 2.5) * y / x,
        "timing": y / first[spells.flexible] / 2,
        "on_first": np.outer(w, 1 / w) / 4,
        "year_effect": y / 4,
        **dict.fromkeys(("persistence", "momentum"), np.where(own, 0.3, 0.15) * np.outer(w, 1 / w)),
        "on_exogenous": np.outer(w, 1 / z) / 4,
        "drift": w[:, None] / 4,
        "on_eta": w / 4,
        "on_omega": w / y / 2,
        "links": ratios(w),
        "first_on_exogenous": np.outer(first, 1 / z) / 2,
        "first_mean": first / 4,
        "first_on_eta": 1.0,
        "first_on_omega": 1.0,
        "first_links": ratios(first),
    }
    # Gamma(2) has no mass at zero, where a component's other parameters would lose their meaning.
    positive = {
        "sigma_xi": y / 4,
        "sigma_eta": y / 2,
        "sigma_v": y / 4,
        "response": first[spells.flexible] / y,
        "sigma_u": w / 4,
        "first_sigma": first,
        "common_sigma": y / 32,
        "common_level": y / 4,
        "common_trend": y / 64,
        "nu": 20.0,
    }
    result, with_options = {}, spells.common_shocks or spells.student
    for name, shape in shapes(spells).items():
        support: Support
        if name in normal:
            spread = np.broadcast_to(normal[name], shape)
            prior, support = Prior("Normal", mu=means.get(name, 0), sigma=spread), "real"
        elif name in positive:
            # With the options, real firms push these two towards zero, where the gradient is noise.
            alpha = 4 if name in ("sigma_v", "sigma_eta") and with_options else 2
            prior, support = Prior("Gamma", alpha=alpha, beta=alpha / positive[name]), "positive"
        else:
            prior, support = Prior("Beta", alpha=2, beta=2), "correlation"
        labels = [[str(label) for label in spells.coords[dim]] for dim in DIMS[name]]
        result[name] = PriorSlot(prior, support, labels)
    return result


def rough_values(spells: Spells) -> dict[str, np.ndarray]:
    """Every parameter from least squares, with the inputs taken as exogenous."""
    data, chosen = spells.data, spells.chosen
    deviations, z = spells.values - spells.centres, spells.given
    w, y = deviations[:, :-1], deviations[:, -1]
    year, later = data.sample.year_index, np.flatnonzero(spells.places[1])
    first = np.flatnonzero(spells.places[1] == 0)
    values: dict[str, Any] = {name: np.zeros(shape) for name, shape in shapes(spells).items()}

    def regress(target: np.ndarray, *parts: np.ndarray) -> tuple[np.ndarray, ...]:
        x = np.hstack(parts)
        slopes = np.linalg.lstsq(x, target)[0]
        edges = np.cumsum([part.shape[1] for part in parts])[:-1]
        return *(each.T for each in np.split(slopes, edges)), target - x @ slopes

    def shocks(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        floor = 1e-8 * np.eye(residuals.shape[1])
        root = np.linalg.cholesky(residuals.T @ residuals / len(residuals) + floor)
        return np.diag(root), (root / np.diag(root))[np.tril_indices(len(root), -1)]

    on_w, on_z, values["year_effect"], left = regress(y, w, z, data.effects[year])
    values["beta"][spells.endogenous], values["beta"][spells.exogenous] = on_w, on_z
    level, change = left.std(), (left[later] - left[later - 1]).std()
    values |= {"rho": 0.6, "sigma_eta": 0.7 * level, "sigma_xi": 0.7 * change}
    values |= {"sigma_v": 0.4 * change, "nu": 8.0, "common_rho": 0.6}
    values |= {"common_sigma": change / 5, "common_level": level / 2, "common_trend": change / 10}
    if len(chosen):
        effects = data.effects[year[later]]
        values["persistence"], values["on_exogenous"], values["drift"], u = regress(
            w[later][:, chosen], w[later - 1][:, chosen], z[later], effects[:, effects.any(axis=0)]
        )
        values["sigma_u"], values["links"] = shocks(u)
        values["response"] = 0.3 * u.std(axis=0)[np.isin(chosen, spells.flexible)] / change
        values["first_on_exogenous"], mean, u = regress(
            w[first], z[first], np.ones((len(first), 1))
        )
        values["first_mean"] = mean[:, 0]
        values["first_sigma"], values["first_links"] = shocks(u)
    return {name: np.asarray(values[name], dtype=float) for name in shapes(spells)}


def starting_points(
    spells: Spells, priors: Mapping[str, Prior], chains: int, rng: np.random.Generator
) -> list[dict[str, Any]]:
    """Points around `rough_values`, from transitory to very persistent productivity.

    The firm effect raises and lowers the inputs by turns, since real panels have a mode for each.
    """
    rough, points = rough_values(spells), []
    for chain in range(chains):
        point = rough | {"rho": np.array(0.3 + 0.65 * (chain + 0.5) / chains)}
        if "on_eta" in rough:
            point["on_eta"] = (-1) ** chain * rough["sigma_u"] / 2
        point["beta"] = rough["beta"] * rng.uniform(0.7, 1.2, rough["beta"].shape)
        for name in sorted({"sigma_eta", "sigma_xi", "sigma_v", "response"} & set(rough)):
            point[name] = rough[name] * rng.lognormal(0, 0.3, rough[name].shape)
        for name, prior in priors.items():
            law = prior.scipy()
            low, high = law.support()
            allowed = (low < point[name]) & (point[name] < high)
            point[name] = np.where(allowed, point[name], law.median())
        points.append(point)
    return points
