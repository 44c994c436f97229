import numpy as np
import pytest

import innobayes as ib
from innobayes.models.priors import _FAMILIES, PriorSlot, resolve

SLOTS = {
    "beta": PriorSlot(ib.Prior("Normal", sigma=[1, 2]), labels=[["x", "z"]]),
    "sigma": PriorSlot(ib.Prior("HalfNormal", sigma=1), "positive"),
}
VALUES = {"mu": 0.2, "sigma": 0.7, "nu": 4, "b": 2, "lower": 0.1, "upper": 3, "alpha": 2.5}


@pytest.mark.parametrize("name", _FAMILIES)
def test_scipy_and_pymc_mean_the_same_distribution(name):
    import pymc as pm

    prior = ib.Prior(name, **{key: VALUES.get(key, 1.7) for key in _FAMILIES[name].arguments})
    by_pymc = pm.logp(prior.dist(), np.array([0.3, 0.8])).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(prior.scipy().logpdf([0.3, 0.8]), by_pymc)
    assert ib.Prior(**prior.to_dict()) == prior


def test_one_element_can_be_replaced():
    priors = resolve(SLOTS, {"beta[z]": ib.Prior("Normal", mu=1, sigma=5)})
    assert priors["beta"] == ib.Prior("Normal", mu=[0, 1], sigma=[1, 5])


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"sigam": ib.Prior("HalfNormal", sigma=1)}, "Did you mean 'sigma'.*beta, sigma"),
        ({"sigma": ib.Prior("Normal", sigma=1)}, "sigma lies between 0 and inf"),
        ({"beta": ib.Prior("Normal", sigma=[1, 2, 3])}, r"beta, sigma must be .* shape \(2,\)"),
        ({"beta[x]": ib.Prior("Laplace", b=1)}, "must be Normal"),
        ({"beta": 0.5}, "must be a Prior"),
    ],
)
def test_a_prior_that_does_not_fit_is_named(chosen, message):
    with pytest.raises(ib.OptionError, match=message):
        resolve(SLOTS, chosen)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("normal", {"sigma": 1}, "Did you mean 'Normal'"),
        ("Normal", {"sd": 1}, "argument of Normal 'sd'"),
        ("Normal", {}, "needs a value for sigma"),
        ("Normal", {"sigma": -1}, "is no distribution"),
        ("Normal", {"sigma": "wide"}, "must be a number"),
        ("Uniform", {"lower": 1, "upper": 0}, "is no distribution"),
    ],
)
def test_a_malformed_prior_is_named(name, arguments, message):
    with pytest.raises(ib.OptionError, match=message):
        ib.Prior(name, **arguments)


def test_a_bound_on_one_element_leaves_the_others_free():
    import pymc as pm

    prior = ib.Prior("TruncatedNormal", sigma=1, lower=[0, -np.inf])
    with pm.Model() as graph:
        prior.create("beta")
    (value,) = graph.value_vars
    found = graph.compile_logp(jacobian=False, mode="FAST_COMPILE")({value.name: [0.0, -2.0]})
    assert found == pytest.approx(prior.scipy().logpdf([1, -2]).sum())
