"""Check that a literal transcription has our likelihood, even where its sampler fails.

Both are evaluated at a few of our posterior draws, and may differ by a constant. Effects that we
integrate out are integrated out of the transcription by Laplace's method, which is exact for
Gaussian effects, and up to a constant for Poisson ones with a flat prior.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.transform.conditioning import remove_value_transforms

INTEGRATED = {"patents": ("mu",), "panel_var": ("a",), "production": ("eta", "omega")}
NOT_DATA = ("implied", "sign")
STEP = 1e-3


def system(model, draw):
    """The transcription's own coordinates for the groups' coefficients and covariances."""
    square = model.square
    size = len(square.endogenous)
    b = square.structure(draw["beta"])[len(square.exogenous) :]
    omega = np.linalg.solve(b.T, draw["Sigma"]) @ np.linalg.inv(b)
    triangles = np.linalg.inv(np.linalg.cholesky(omega))
    diagonal = np.diagonal(triangles, axis1=1, axis2=2)
    i, j = np.tril_indices(size)
    departures = np.where(i == j, np.log(diagonal[:, i]), triangles[:, i, j] / diagonal[:, i])
    u = (draw["group_beta"] - draw["beta"][square.random]) @ np.linalg.inv(square.uncentre).T
    plain = {"noise": np.ones(size), "partials": np.full(size * (size - 1) // 2, 0.5)}
    return plain | {"departures": departures, "u": u}


def investment(_, draw):
    return {"size": -draw["delta0"]}


def likelihood_gap(name, model, graph, draws, ours):
    """The range, over `draws`, of the transcription's log-likelihood less `ours`."""
    graph = remove_value_transforms(graph)
    hidden = [graph[each] for each in INTEGRATED.get(name, ())]
    terms = [*graph.observed_RVs, *(x for x in graph.potentials if x.name not in NOT_DATA), *hidden]
    density = graph.logp(terms)
    slopes = pt.grad(density, [graph.rvs_to_values[each] for each in hidden])
    evaluate = pm.compile(graph.value_vars, [density, *slopes], on_unused_input="ignore")
    start, convert = graph.initial_point(), {"system": system, "investment": investment}.get(name)
    theirs = []
    for draw in draws:
        given = draw | (convert(model, draw) if convert else {})
        point = {key: np.reshape(given.get(key, x), x.shape) for key, x in start.items()}
        theirs.append(laplace(evaluate, point, [each.name for each in hidden]))
    return float(np.ptp(np.subtract(theirs, ours)))


def laplace(evaluate, point, names):
    """The log of the density's integral over the variables `names`, less a constant."""
    if not names:
        return evaluate(**point)[0]
    ends = np.cumsum([point[name].size for name in names])[:-1]

    def at(vector):
        parts = zip(names, np.split(vector, ends), strict=True)
        height, *slopes = evaluate(**point | {k: x.reshape(point[k].shape) for k, x in parts})
        return height, np.concatenate([each.ravel() for each in slopes])

    vector = np.concatenate([point[name].ravel() for name in names])
    for _ in range(50):
        steps = STEP * np.eye(len(vector))
        curvature = np.array([at(vector - x)[1] - at(vector + x)[1] for x in steps]) / (2 * STEP)
        vector = vector + np.linalg.solve(curvature, at(vector)[1])
        height, slope = at(vector)
        if np.abs(slope).max() < 1e-6:
            break
    if "mu" in names:  # Not quadratic, but its curvature at the peak is the firms' totals.
        return height
    return height - np.linalg.slogdet(curvature)[1] / 2
