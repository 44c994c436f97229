"""The tape gives PyTensor's densities and gradients, and its cache of machine code is safe."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import innobayes as ib
from innobayes.inference.graphs.points import evaluate, jittered_start
from innobayes.inference.sampling.compiled import Compiled
from innobayes.inference.sampling.tape.program import Taped
from innobayes.models import jit, pointwise

RNG = np.random.default_rng(0)
BIG, COUNTS = RNG.normal(size=(700, 3)), RNG.poisson(2, (40, 3)).astype(float)


def square(x):
    return x.T @ x + np.eye(3)


FUNCTIONS = {
    "arithmetic": lambda x: (x - 2 / (3 + x**2)) * -x[0] + (1.5 + pt.sin(x)) ** pt.cos(x[:, :1]),
    "logs": lambda x: pt.log1p(pt.exp(x)) + pt.log(pt.sigmoid(x)) + pt.log1mexp(-abs(x) - 0.1),
    "special": lambda x: pt.gammaln(pt.softplus(x)) + pt.erf(x) * pt.erfc(x) + pt.expm1(x),
    "hyperbolic": lambda x: (
        pt.tanh(x) * pt.sinh(pt.arcsinh(x) + 1) / pt.cosh(x) + pt.sqrt(1 + x * x) * pt.sign(x)
    ),
    "branches": lambda x: pt.where(
        (x > 0) & ~(x >= 1) | pt.eq(x, 7), x, pt.clip(x, -0.5, 1.1) ** 2
    ),
    "a masked branch": lambda x: pt.where(BIG[:4] > 0, x, 3 * x[::-1]),
    "reductions": lambda x: x.max(axis=0) * x.prod(axis=0) + pt.logsumexp(x, axis=1).sum(),
    "indexing": lambda x: x[[0, 0, 3]].T * pt.concatenate([x[1:3], np.ones((1, 3))]),
    "assignment": lambda x: x[[1, 1, 2]].inc(x[:3] ** 2)[0, 1:].set(x[3, :2]) ** 2,
    "a chosen index": lambda x: x[x[:, 0].argmax()] ** 2,
    "products": lambda x: pt.tanh(BIG @ x.T) @ x + (x[0] @ BIG.T)[:, None] + (BIG @ x[1])[:, None],
    "batched products": lambda x: pt.stack([x, x**2]) @ pt.stack([square(x), x[:3]]),
    "cholesky": lambda x: (
        pt.linalg.cholesky(square(x)) * pt.linalg.cholesky(square(x), lower=False)
    ),
    "triangular": lambda x: pt.linalg.solve_triangular(square(x), x.T, lower=False),
    "repeated counts": lambda x: pt.gammaln(COUNTS + pt.exp(x[0, 0])) * x[1],
}


def graph_of(function):
    with pm.Model() as graph:
        value = pm.Deterministic("value", function(pm.Normal("x", shape=(4, 3))))
        pm.Potential("density", pt.sin(value).sum())
    return graph


def taped(graph):
    start, parts = jittered_start(graph)
    return Taped.of(graph, parts, start(0)), start(1)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_are_pytensors(name):
    graph = graph_of(FUNCTIONS[name])
    tape, point = taped(graph)
    (x,), density = graph.value_vars, graph.potentiallogp
    outputs = [density, graph.replace_rvs_by_values([graph["value"]])[0]]
    likelihood, value = evaluate(outputs, {x: point.reshape(4, 3)})
    np.testing.assert_allclose(tape.variables(point[None, None])["value"][0, 0], value, rtol=1e-12)
    priors, likelihoods, slopes = tape.density(np.array([point, point]), temperature=0.5)
    assert likelihoods == pytest.approx(float(likelihood), rel=1e-12)
    assert priors == pytest.approx(-(point @ point + 12 * np.log(2 * np.pi)) / 2)
    steps = 1e-6 * np.eye(12)
    moved = (tape.density(point + steps)[1] - tape.density(point - steps)[1]) / 2e-6
    np.testing.assert_allclose(slopes[1], moved / 2 - point, rtol=1e-5, atol=1e-6)


def test_a_branch_that_is_not_taken_leaves_the_gradient_finite():
    tape, point = taped(graph_of(lambda x: pt.where(x > 0, pt.sqrt(x), 0)))
    assert (point < 0).any() and np.isfinite(tape.density(point[None])[2]).all()


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("saved_fits/*/*-nuts.nc")))
def test_every_model_fits_on_a_tape(path):
    tape, point = taped(ib.load(path).model.build())
    direction = 1e-6 * np.random.default_rng(0).normal(size=len(point))
    priors, likelihoods, slopes = tape.density(point / 3 + np.outer([0, 1, -1], direction))
    total = priors + likelihoods
    assert (total[1] - total[2]) / 2 == pytest.approx(slopes[0] @ direction, rel=1e-4)


def test_a_graph_that_does_not_fit_is_compiled_and_sampled():
    panel = ib.examples.example_panel()
    model = ib.PanelRegression(panel.select(panel.column("sector") == "332"), "patents ~ year")
    with pm.Model() as graph:
        pm.Normal("y", pt.arctan(pm.Normal("level", 0, 1)), 0.01, observed=np.ones(4))
    assert taped(graph)[0] is None
    fit = ib.fit(model.with_graph(graph), seed=1, chains=2, draws=200, tune=200, progress=False)
    assert float(fit.estimates["level"]) == pytest.approx(np.tan(1), abs=0.01)
    prior, likelihood, _ = Compiled(graph, jittered_start(graph)[1], None, tempered=True).density(
        np.zeros((1, 1)), 1.0
    )
    assert prior == pytest.approx(-np.log(2 * np.pi) / 2) and likelihood < -19_000


def test_a_posterior_too_large_for_memory_is_refused_with_an_estimate():
    model = ib.PanelRegression(ib.examples.example_panel(), "log(sales) ~ log(capital) | firm")
    with pytest.raises(ib.OptionError, match=r"would need about [\d,.]+ GiB"):
        ib.fit(model, draws=10**9, progress=False)


@pytest.mark.parametrize("method", ["msl", "fixed-effects", "system-gmm"])
def test_a_classical_fit_too_large_for_memory_is_refused_with_an_estimate(method, monkeypatch):
    kind = ib.ProductionFunction if "gmm" in method else ib.LatentFactorPoisson
    model = kind(ib.examples.example_panel(), "patents ~ log(capital)")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**19))
    with pytest.raises(ib.OptionError, match=r"firms.* would need about [\d.]+ GiB"):
        ib.fit(model, method, progress=False)


def test_a_large_log_likelihood_is_computed_when_it_is_read(monkeypatch, tmp_path):
    panel = ib.examples.example_panel()
    model = ib.PanelRegression(panel.select(panel.column("sector") == "332"), "log(sales) ~ year")
    options = {"seed": 1, "draws": 100, "tune": 100, "progress": False}
    eager = ib.fit(model, **options)
    monkeypatch.setattr(pointwise, "_MOST_KEPT", 10)
    lazy = pickle.loads(pickle.dumps(ib.fit(model, **options)))
    ours, theirs = (each.idata["log_likelihood"]["y"] for each in (lazy, eager))
    assert not ours.variable._in_memory
    xr.testing.assert_equal(ours[1, ::-7, [5, 2]], theirs[1, ::-7, [5, 2]])
    assert lazy.summary(errors="jackknife").equals(eager.summary(errors="jackknife"))
    lazy.save(tmp_path / "fit.nc")
    xr.testing.assert_equal(ib.load(tmp_path / "fit.nc").idata["log_likelihood"]["y"], theirs)


def test_the_cache_follows_called_code_and_survives_damage(tmp_path):
    header = "from innobayes.models.jit import njit\n"
    (tmp_path / "outer.py").write_text(
        f"{header}from inner import g\n@njit()\ndef f(x):\n    return g(x) + 1\n"
    )
    program = (
        "from innobayes.models import jit; jit._ours = lambda name: name in ('inner', 'outer')\n"
        "from outer import f; print(f(1), sum(f.stats.cache_hits.values()))"
    )

    def run(factor, cache=tmp_path / "cache"):
        (tmp_path / "inner.py").write_text(f"{header}@njit()\ndef g(x):\n    return {factor} * x\n")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [run(2), run(2), run(30)] == [["3", "0"], ["3", "1"], ["31", "0"]]
    for file in (tmp_path / "cache" / "compiled").iterdir():
        file.write_bytes(file.read_bytes()[:-100])
    assert run(30) == ["31", "0"]
    assert run(30, cache=tmp_path / "outer.py") == ["31", "0"]  # No folder can be made there.


def test_a_seed_gives_the_same_draws_from_an_empty_cache_and_a_full_one(tmp_path):
    program = (
        "import innobayes as ib; firms = ib.examples.example_panel()\n"
        "firms = firms.select(firms.column('sector') == '325')\n"
        "model = ib.PanelRegression(firms, 'cites ~ log(sales)', 'negbin', own_shocks=True)\n"
        "fit = ib.fit(model, seed=1, chains=2, draws=20, tune=30, scouts=0, progress=False)\n"
        "print(fit.posterior['alpha'].values.tolist())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], env=environment) for _ in range(2)
    )
    assert first == second


def test_a_callers_copy_of_a_kernel_never_takes_over_its_name():
    # Long enough that the caller keeps a copy, and does not inline it.
    steps = "".join(f"    x += np.sin({k} * x) * np.exp(x / 1e3)\n" for k in range(60))
    names = {"np": np}
    exec(f"def inner(x):\n{steps}    return x\n", names)
    compiled = numba.njit(pipeline_class=jit._Compiler, error_model="numpy")
    inner = compiled(names["inner"])
    inner(1.0)
    (result,) = inner.overloads.values()
    find, name = result.library.get_pointer_to_function, result.fndesc.mangled_name
    address = find(name)
    compiled(lambda x: inner(x) + inner(2 * x) + inner(3 * x))(1.0)
    assert address and find(name) == address
