"""What every generative form, and every model's predictions, must show. Use the `forms` fixture.

Only `sampling_agrees` compiles anything. Keep the panels tiny: graphs are evaluated in Python.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.replace import graph_replace
from scipy import stats

import innobayes as ib
from innobayes.inference.graphs.points import evaluate
from innobayes.inference.graphs.prior_draws import draw_prior
from innobayes.inference.labels import flatten, labels
from innobayes.models.base import Model

UNCOMPILED = {"mode": "FAST_COMPILE"}


def is_plain_pymc(model, data, intervene, change=lambda values: values + 1):
    """The form keeps the conventions, and PyMC's own tools work on it.

    Applying `change` to the pm.Data named `data`, and setting the variables in `intervene` with
    pm.do, must each move the observed variables.
    """
    graph = model.build(form="generative")
    assert graph.observed_RVs and graph.data_vars and not graph.potentials
    assert set(model.parameters) - {"rd_effect"} <= set(graph.named_vars)  # olley-pakes's alone
    for variable in [*graph.basic_RVs, *graph.deterministics, *graph.data_vars]:
        dims = graph.named_vars_to_dims.get(variable.name, ())
        assert len(dims) == variable.ndim and all(dims), f"{variable.name} needs named dimensions"
    for variable in graph.observed_RVs:
        assert {"firm", "row"} & set(graph.named_vars_to_dims[variable.name])
    assert graph.observed_RVs[0].name in pm.model_to_graphviz(graph).source

    def outcomes(graph):
        drawn = pm.sample_prior_predictive(2, graph, random_seed=1, compile_kwargs=UNCOMPILED)
        return np.hstack([x.to_numpy().ravel() for x in drawn["prior_predictive"].values()])

    graph = pm.do(graph, intervene)
    first = outcomes(graph)
    assert np.isfinite(first).all()
    np.testing.assert_array_equal(first, outcomes(graph))
    other = pm.do(model.build(form="generative"), {k: 0.9 * v for k, v in intervene.items()})
    assert not np.array_equal(first, outcomes(other))
    pm.set_data({data: change(graph[data].get_value())}, model=graph)
    assert not np.array_equal(first, outcomes(graph))


def log_density(graph, values, variables=None):
    """The log density of `variables`, by default the observed ones, at `values` by name."""
    graph, names = remove_value_transforms(graph), [x.name for x in variables or graph.observed_RVs]
    given = {
        graph.rvs_to_values[x]: np.asarray(values[x.name], dtype=x.dtype)
        for x in graph.free_RVs
        if x.name in values
    }
    return float(evaluate([graph.logp([graph[name] for name in names])], given)[0])


def marginal_log_density(graph, values, latent):
    """The observed variables' log density, with the variables `latent` integrated out.

    This is exact where the log density is quadratic in them, and fails where it is not.
    """
    fixed = {x.name: values[x.name] for x in graph.free_RVs if x.name not in latent}
    graph = pm.do(graph, {k: np.asarray(v, dtype=graph[k].dtype) for k, v in fixed.items()})
    graph = remove_value_transforms(graph)
    shapes = [tuple(x) for x in evaluate([graph[name].shape for name in latent])]
    edges, flat = np.cumsum([0, *map(np.prod, shapes)]).astype(int), pt.dvector()
    parts = {
        graph.rvs_to_values[graph[name]]: flat[start:stop].reshape(shape)
        for name, shape, start, stop in zip(latent, shapes, edges, edges[1:], strict=False)
    }
    density = graph_replace(graph.logp(), parts, strict=False)
    function = pytensor.function([flat], [density, pt.grad(density, flat)], **UNCOMPILED)
    slope = function(np.zeros(edges[-1]))[1]
    precision = np.array([slope - function(step)[1] for step in np.eye(edges[-1])])
    peak, left = function(np.linalg.solve(precision, slope))
    assert np.abs(left).max() < 1e-5 * (1 + np.abs(slope).max()), "not quadratic in the latents"
    return float(peak + (edges[-1] * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]) / 2)


def same_likelihood(model, latent=(), complete=None, constant=False, points=2, seed=0):
    """Both forms give the data one density, at draws from the fast form's priors.

    The generative form's free variables take the draw's values by name. `latent` are integrated
    out, and `complete(values)` may supply others. With `constant`, the densities may differ by one.
    """
    fast, graph = model.build(), model.build(form="generative")
    draws, gaps = draw_prior(fast, points, seed), []
    for at in range(points):
        values = {name: each.to_numpy()[0, at] for name, each in draws.items()}
        wanted = log_density(fast, values, [*fast.observed_RVs, *fast.potentials])
        values |= complete(values) if complete else {}
        if latent:
            found = marginal_log_density(graph, values, latent)
        else:
            found = log_density(graph, values)
        assert np.isfinite(wanted)
        gaps.append(found - wanted)
        assert found - gaps[0] * constant == pytest.approx(wanted, rel=1e-7, abs=1e-5)


def same_priors(model, names=None, draws=400):
    """Both forms give each element of `names`, by default the parameters, one prior."""
    graphs = model.build(), model.build(form="generative")
    names = names or [x for x in model.parameters if all(x in each.named_vars for each in graphs)]
    samples = (forward(each, names, draws, seed) for seed, each in enumerate(graphs))
    same_law(*(np.hstack([x.reshape(draws, -1) for x in each]) for each in samples))


def forward(graph, names, draws, seed=0, values=None):
    """Draws of the variables `names`, each (draw, ...), with `values` set by pm.do."""
    if values:
        graph = pm.do(graph, {k: np.asarray(v, dtype=float) for k, v in values.items()})
    return pm.draw([graph[name] for name in names], draws, random_seed=seed, **UNCOMPILED)


def same_law(first, second):
    """Two samples of features, (independent draw, feature), have the same distributions."""
    first, second = (np.reshape(each, (len(each), -1)) for each in (first, second))
    p = stats.ks_2samp(first, second, method="asymp").pvalue
    assert p.min() > 1e-3 / len(p), f"feature {p.argmin()} differs, p = {p.min():.1e}"


def sampling_agrees(fit, names=None, **options):
    """pm.sample on the generative form finds the posterior of `fit`, within simulation error."""
    names = list(names or fit.parameters)
    options = {"draws": 500, "tune": 500, "chains": 2, "cores": 1, "random_seed": 1} | options
    with fit.model.build(form="generative"):
        found = pm.sample(**options, progressbar=False, compute_convergence_checks=False)
    theirs, ours = (flatten(x["posterior"].to_dataset(), names) for x in (found, fit.idata))
    theirs, ours = (np.quantile(x, [0.16, 0.5, 0.84], axis=(0, 1)) for x in (theirs, ours))
    width, rows = (ours[2] - ours[0]) / 2, labels(fit.posterior, names)
    gap = pd.Series(np.abs(theirs[1] - ours[1]) / width, rows)[width > 0]
    ratio = pd.Series((theirs[2] - theirs[0]) / 2 / width, rows)[width > 0]
    assert gap.max() < 0.4, gap
    assert ratio.between(0.7, 1.4).all(), ratio
    return found


def predicts(fit, column, later=None):
    """What `predict` and `counterfactual` promise for any fit.

    `column` is one that a counterfactual may change. `later` holds years after the fit's.
    """
    model, options = fit.model, {"draws": 100}
    assert type(model).predictions is not Model.predictions
    fitted, outcomes = fit.predict(**options), fit.predict(kind="outcome", **options)
    assert list(fitted)[:4] == ["estimate", "se", "lower", "upper"]
    assert fitted["estimate"].notna().mean() > 0.5 and fitted["residual"].notna().any()
    assert outcomes["se"].mean() > fitted["se"].mean()
    pd.testing.assert_frame_equal(fitted, fit.predict(**options))

    for name in model.roles.inputs[:1]:
        frame = model.panel.frame.drop(columns=model.panel.column(name).name)
        with pytest.raises(ib.DataError, match="no column"):
            fit.predict(frame)
    if later is not None:
        forecast = fit.predict(later, **options)
        assert forecast["estimate"].notna().any()
        explained = set(model.roles.outcomes) - set(model.roles.inputs)
        blind = fit.predict(later.frame.drop(columns=list(explained)), **options)
        known = blind["estimate"].dropna()
        np.testing.assert_allclose(forecast["estimate"][known.index], known, err_msg="a leak")

    year = model.panel.column(model.panel.year)
    start = model.sample.years[len(model.sample.years) // 2]
    values = model.panel.numeric(column)
    more = model.panel.assign(**{column: values.where(year < start, 1.1 * values)})
    result = ib.counterfactual(fit, more, **options)
    by_year = result.summary(by_year=True)
    early = by_year.index.get_level_values(1) < start
    assert (by_year["estimate"][early].abs() <= 1e-9 * by_year["before"][early].abs()).all()
    assert by_year["estimate"][~early].abs().max() > 0 and column in repr(result)
    with pytest.raises(ib.DataError, match="Nothing changed"):
        ib.counterfactual(fit, model.panel)
    return result
