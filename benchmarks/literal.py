"""Each model as its equations read, with the same priors, as a baseline for NUTS.

Latent effects are sampled, and nothing is reparameterised or reduced to cross-products. They
need balanced panels, apart from the game's.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.linalg import solve_triangular

from innobayes.models.game.stage import CHAIN
from innobayes.models.patents.data import decay
from innobayes.models.production.likelihood import shapes


def priors(model, sizes=None, without=()):
    """A free variable for each of the model's priors."""
    return {
        name: prior.create(name, shape=(sizes or {}).get(name))
        for name, prior in model.priors.items()
        if name not in without
    }


def lower(diagonal, below):
    size = diagonal.type.shape[0]
    return pt.diag(diagonal)[np.tril_indices(size, -1)].set(below)


def patents(model):
    data, p = model.data, priors(model)
    firms, years = data.counts.shape
    mu = pm.Flat("mu", shape=firms)
    loadings = pm.Normal("loadings", p["sigma"], p["sigma_spread"], shape=firms)
    start = pm.Normal.dist(0, 1 / pt.sqrt(1 - p["rho"] ** 2))
    factor = pm.AR("factor", p["rho"][None], sigma=1, init_dist=start, shape=years, ar_order=1)
    impulses = data.impulses @ pt.concatenate([p["beta"], p["kappa0"][None]])
    level = data.first_regressors @ p["beta"] / (1 - p["kappa1"])
    o = level[:, None] + impulses @ decay(p["kappa1"], years, pt)
    pm.Poisson("n", pt.exp(mu[:, None] + o + loadings[:, None] * factor), observed=data.counts)


def panel_var(model):
    layout, k = model.layout, len(model.variables)
    p = priors(model, {name: at.shape for name, (_, at) in layout.free.items()})
    values = model.data.values.reshape(len(model.sample.firms), -1, model.data.values.shape[1])
    slopes = pt.concatenate([p["B"], p["zeta_leader"]], axis=1)
    z = values[..., :k] - values[..., k:] @ slopes.T
    first = z[:, 0] - (p["level"] + layout.origin[:k] - slopes @ layout.origin[k:])
    shock, initial, effect = (
        lower(p[f"{name}_scale"], p[f"{name}_root"]) for name in ("shock", "initial", "effect")
    )
    a = pm.MvNormal("a", p["drift"] + first @ p["tilt"].T, chol=effect, shape=(len(values), k))
    path = z - z[:, :1]
    errors = (path[:, 1:] - path[:, :-1] @ p["zeta"].T - a[:, None]).reshape((-1, k))
    pm.Potential("first", pm.logp(pm.MvNormal.dist(np.zeros(k), chol=initial), first))
    pm.Potential("later", pm.logp(pm.MvNormal.dist(np.zeros(k), chol=shock), errors))


def production(model):
    """For two inputs, the second a state."""
    spells = model.spells
    p = priors(model, shapes(spells))
    values = (spells.values - spells.centres).reshape(*spells.inside.shape, 3)
    w, y, variable = values[..., :2], values[..., 2], np.array([1, 0])
    eta = pm.Normal("eta", shape=len(y))[:, None]
    spread = p["sigma_xi"] / pt.sqrt(1 - p["rho"] ** 2)
    omega = pm.AR(
        "omega",
        p["rho"][None],
        sigma=p["sigma_xi"],
        init_dist=pm.Normal.dist(0, spread),
        shape=y.shape,
        ar_order=1,
    )
    xi = omega[:, 1:] - p["rho"] * omega[:, :-1]

    first = w[:, 0] - p["first_mean"]
    mixed = pt.stack([p["first_on_eta"], p["first_on_omega"]], axis=1)
    whiten = solve_triangular(
        pt.linalg.cholesky(mixed @ mixed.T + np.eye(2)), np.eye(2), lower=True
    )
    root = (lower(pt.ones(2), p["first_links"]) * p["first_sigma"]) @ whiten
    mean = pt.concatenate([eta, omega[:, :1] / spread], axis=1) @ (root @ mixed).T
    pm.Potential("first", pm.logp(pm.MvNormal.dist(np.zeros(2), chol=root), first - mean))

    u = (
        w[:, 1:]
        - w[:, :-1] @ p["persistence"].T
        - p["drift"].T
        - (first @ p["on_first"].T)[:, None]
    )
    u -= eta[..., None] * p["on_eta"] + omega[:, :-1, None] * p["on_omega"]
    u -= xi[..., None] * (p["response"] * variable)
    law = pm.MvNormal.dist(np.zeros(2), chol=lower(pt.ones(2), p["links"]) * p["sigma_u"])
    pm.Potential("inputs", pm.logp(law, u.reshape((-1, 2))))
    timing = pt.concatenate([np.zeros((len(y), 1)), u[..., 0] * p["timing"]], axis=1)
    mean = w @ p["beta"] + p["year_effect"] + p["sigma_eta"] * eta + omega + timing
    pm.Normal("y", mean, p["sigma_v"], observed=y)


def system(model):
    square = model.square
    k, count, groups = len(square.endogenous), int(square.random.sum()), len(square.groups)
    p = priors(model, {"spread": count, "noise": k})

    def correlation_root(name, size, eta):
        i, j = np.tril_indices(size, -1)
        shape = eta + (size - 2 - j) / 2
        partials = pt.zeros((size, size))[i, j].set(2 * pm.Beta(name, shape, shape) - 1)
        left = pt.exp(pt.log1p(-(partials**2)) @ np.triu(np.ones((size, size)), 1) / 2)
        return (partials + np.eye(size)) * left

    root = p["spread"][:, None] * correlation_root("u_partials", count, max(2, count / 2))
    u = pm.MvNormal("u", np.zeros(count), chol=root, shape=(groups, count)) @ square.uncentre.T
    coefficients = pt.tile(p["beta"], (groups, 1))[:, np.flatnonzero(square.random)].inc(u)
    selector = np.eye(len(square.equations))[square.equation]
    regressors = square.values[:, square.column]
    errors = square.values[:, square.left] - (regressors * coefficients[square.group]) @ selector
    inside = np.eye(square.values.shape[1])[len(square.exogenous) :]
    b = inside[:, square.left] - (inside[:, square.column] * p["beta"]) @ selector

    omega = p["noise"][:, None] * correlation_root("partials", k, 2)
    i, j = np.tril_indices(k)
    departures = pm.Normal("departures", 0, p["noise_spread"], shape=(groups, len(i)))
    scales = departures[:, np.flatnonzero(i == j)]
    triangles = pt.zeros((groups, k, k))[:, i, j].set(pt.where(i == j, 1, departures))
    triangles = triangles * pt.exp(scales)[..., None]
    reduced = errors @ pt.linalg.inv(omega.T @ b)
    standard = (triangles[square.group] * reduced[:, None, :]).sum(axis=-1)
    jacobian = square.rows @ scales.sum(axis=1) - len(regressors) * pt.log(pt.diag(omega)).sum()
    pm.Potential("Y", jacobian - (standard**2).sum() / 2)


def investment(model):
    """A gestation lag of 3. R&D has no noise of its own, so the shocks must be integrated out."""
    p = priors(model, {"beta": 1, "eta": 1, "lambda": 3}, without=("rd_impact", "trend_sd"))
    gamma0, size = pm.Flat("gamma0"), pm.HalfFlat("size")
    delta0, a, rho = pm.Deterministic("delta0", -size), p["a"], p["rho"]
    implied = {
        "rd_impact": abs(gamma0 * delta0),
        "trend_sd": abs((1 + a * gamma0) * delta0) / pt.sqrt(1 - rho**2),
    }
    density = sum(pm.logp(model.priors[name].dist(), value) for name, value in implied.items())
    pm.Potential("implied", density + pt.log(size) - pt.log1p(-(rho**2)) / 2)
    pm.Potential("sign", pt.switch(p["lambda"][0] > 0, 0, -np.inf))

    z = model.z.reshape(len(model.sample.firms), -1, 4)
    span = z.shape[1] + 5
    x, y, w, e = np.eye(4 * span).reshape(4, span, -1)
    lag = [np.eye(span, k=-periods) for periods in range(4)]
    diff = lag[0] - lag[1]
    stationary = pt.concatenate([1 / pt.sqrt(1 - rho**2)[None], np.ones(span - 1)])
    u = delta0 * (decay(rho, span, pt).T * stationary) @ y
    b, m = p["beta"] * x, p["eta"] * x + gamma0 * u
    g = u + a * m
    series = [
        p["sigma_x"] * x + p["sigma_y"] * y + p["sigma_z"] * w,
        diff @ (sum(p["lambda"][j] * (lag[j] @ x) for j in range(3)) + lag[3] @ b) + lag[3] @ g,
        g + diff @ b + p["sigma_e"] * e,
        lag[1] @ g + diff @ m,
    ]
    loadings = pt.stack(series, axis=1)[5:].reshape((z[0].size, -1))
    pm.MvNormal("z", np.zeros(z[0].size), loadings @ loadings.T, observed=z.reshape(len(z), -1))


def game(model):
    """NUTS cannot sample the discrete states, so a scan runs the forward algorithm."""
    data, equation, p = model.decisions, model.innovation_equation, priors(model)
    centred = equation.assemble(p["innovation_centred"], p)
    pm.Deterministic("policy", p["policy_centred"] @ model.policy_equation.uncentring.T)
    pm.Deterministic("innovation", centred @ equation.uncentring.T)
    spending = pm.Normal.dist(data.policy @ p["policy_centred"], p["sd"])
    shape, rate = pt.exp(data.innovation @ centred) / p["dispersion"], 1 / p["dispersion"]
    zero = data.innovations < data.threshold
    seen = pm.logp(pm.Gamma.dist(shape, rate), data.innovations.clip(data.threshold)[:, None])
    at = np.flatnonzero(zero)
    seen = seen[at].set(pm.logcdf(pm.Gamma.dist(shape[at], rate), data.threshold))
    terms = pm.logp(spending, data.log_rd[:, None]) + seen
    terms = pt.where((data.rows.T >= 0)[..., None], terms[data.rows.T], 0)
    first, stay, rise = (p[name] for name in CHAIN)
    moves = pt.log(pt.stack([pt.stack([1 - rise, rise]), pt.stack([1 - stay, stay])]))
    start = pt.log(pt.stack([1 - first, first])) + np.zeros((len(data.rows), 1))
    entered = pt.as_tensor(np.maximum.accumulate(data.rows.T >= 0, axis=0)[..., None])

    def step(term, inside, belief, moves):
        return pt.where(inside, pt.logsumexp((belief + term)[..., None] + moves, axis=1), belief)

    beliefs = pytensor.scan(step, [terms, entered], start, moves, return_updates=False)
    pm.Potential("outcomes", pt.logsumexp(beliefs[-1], axis=1).sum())
