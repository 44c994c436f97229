"""The compiled likelihood that the samplers use equals the PyMC graph's own."""

import numba
import numpy as np
import pymc as pm
import pytest

import innobayes as ib
from innobayes.inference.graphs.points import jittered_start
from innobayes.inference.sampling.tape.machine import KERNEL
from innobayes.inference.sampling.tape.program import Taped
from innobayes.models import vectorised
from innobayes.models.tensors import offer_sum, offered_sum


def test_the_vectorised_functions_are_numpys():
    exp, log1p = (numba.vectorize(each.py_func) for each in (vectorised.exp, vectorised.log1p))
    x = np.linspace(-700, 700, 100_001)
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(log1p(np.exp(x)), np.log1p(np.exp(x)), rtol=1e-15)
    assert vectorised.exp(-1e100) == vectorised.log1p(0.0) == 0
    assert np.isnan([vectorised.exp(np.nan), vectorised.log1p(np.nan)]).all()


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("options", [{}, {"dynamic": False, "loadings": "common"}])
def test_values_and_gradients_equal_the_literal_ones_on_real_firms(family, options):
    panel = ib.examples.example_panel()
    firms = panel.select(panel.column("sector") == "325")
    formula = "patents ~ log(rd) + offset(log(sales))"
    graph = ib.LatentFactorPoisson(firms, formula, family=family, **options).build()
    start, parts = jittered_start(graph)
    quick = Taped(graph, parts)
    del graph["counts"].tag.summed_logp
    literal, points = Taped(graph, parts), np.array([start(seed) for seed in range(3)])
    assert KERNEL in quick._code[:, 0] and KERNEL not in literal._code[:, 0]
    for ours, theirs in zip(quick.density(points), literal.density(points), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-7)


def test_an_offered_sum_is_not_used_if_it_is_wrong_or_the_graph_is_changed():
    with pm.Model() as graph:
        mean = pm.Normal("mean")
        offer_sum(pm.Normal("y", mean, observed=[1.0]), -(mean**2))
    start, parts = jittered_start(graph)
    assert Taped.of(graph, parts, start(0)) is None
    assert offered_sum(pm.observe(graph, {"y": np.array([2.0])})["y"]) is None
