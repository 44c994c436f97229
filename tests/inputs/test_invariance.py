"""Row order, names, the calendar's origin and units, for every model and classical method."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import innobayes as ib
from innobayes.inference.estimators import methods

few = settings(max_examples=3, phases=[Phase.generate])  # Shrinking would refit many times.
seeds = st.integers(0, 2**16)
MONEY = ["rd", "sales", "capital", "capex", "pool"]


def new_names(frame, seed):
    """Text ids, such as 001004 and A7, that sort in another order."""
    old = frame["id"].unique()
    numbers = np.random.default_rng(seed).permutation(2000)[: len(old)]
    return pd.Series([f"{n:06d}" if n % 2 else f"A{n}" for n in numbers], old)


def in_units(frame, money, ret):
    return frame.assign(**frame[MONEY] * money, ret=frame["ret"] * ret)


def require_same(fit, reference, factors=1, intercepts=True):
    """Estimates and errors within a ten-thousandth of a standard error, and the same tests."""
    ours, theirs = fit.summary().div(factors, axis=0), reference.summary()
    assert fit.converged
    assert ours.index.equals(theirs.index)
    rows = intercepts | ~theirs.index.str.contains("Intercept")
    # A bootstrap picks firms by position, so renaming them changes its errors as a seed does.
    resampled = fit.posterior.attrs["kind"] == "bootstrap"
    for column in ["estimate", *["se"] * (not resampled)]:
        gaps = ((ours[column] - theirs[column]) / theirs["se"])[rows]
        assert_allclose(gaps, 0, atol=1e-4)
    for name in ("n_obs", "n_firms", "j", "df", "ar1", "ar2", "homogeneity"):
        expected = reference.statistics.get(name, 0)
        assert fit.statistics.get(name, 0) == pytest.approx(expected, rel=1e-5), name


def require_scaled(case, method, money, ret):
    reference = case.reference(method)
    factors = [ret ** case.ret_power(label) for label in reference.summary().index]
    fit = case.fit(in_units(case.frame, money, ret), method)
    require_same(fit, reference, factors, intercepts=False)


def test_every_model_and_classical_method_has_a_case(all_cases):
    classes = (name for name in ib.__all__ if name[0].isupper() and name != "Model")
    models = {name for name in classes if hasattr(getattr(ib, name), "discrepancies")}
    assert {case.kind.__name__ for case in all_cases} == models
    for case in all_cases:
        assert {*case.methods, "nuts", "smc"} == set(methods(case.model()))


def test_no_method_minds_order_names_or_the_calendar(case):
    frame = case.frame.assign(id=case.frame["id"].map(new_names(case.frame, 0)))
    frame = frame.assign(year=frame["year"] - 25).sort_values(["year", "ret"])
    for method in case.methods:
        require_same(case.fit(frame, method), case.reference(method))


def test_every_method_follows_dollars_and_per_cent(case):
    for method in case.methods:
        require_scaled(case, method, money=1e6, ret=100)


@few
@given(seed=seeds)
def test_row_order(case, seed):
    frame = case.frame.sample(frac=1, random_state=seed)
    pd.testing.assert_frame_equal(case.model(frame).panel.frame, case.frame, check_exact=True)
    assert case.fit(frame).idata.identical(case.reference().idata)


@few
@given(seed=seeds)
def test_renamed_firms(case, seed):
    names = new_names(case.frame, seed)
    frame = case.frame.assign(id=case.frame["id"].map(names))
    require_same(case.fit(frame), case.reference())
    before, after = case.log_likelihood()[0], case.log_likelihood(frame)[0]
    assert_allclose(after[names[before.index]], before, rtol=1e-8)


@few
@given(shift=st.sampled_from([-2000, -1900, -25, 7]))
def test_shifted_years(case, shift):
    frame = case.frame.assign(year=case.frame["year"] + shift)
    require_same(case.fit(frame), case.reference())
    assert_allclose(case.log_likelihood(frame)[0], case.log_likelihood()[0], rtol=1e-8)


@few
@given(money=st.sampled_from([1e6, 1e-3, 1e9]), ret=st.sampled_from([100, 1e6, 1e-3]))
def test_other_units(case, money, ret):
    require_scaled(case, None, money, ret)
    before, rows = case.log_likelihood()
    after = case.log_likelihood(in_units(case.frame, money, ret), ret)[0]
    # Where ret is an outcome, its density has the change of units' Jacobian.
    outcome = case.kind in (ib.PanelVAR, ib.InvestmentFactorModel)
    assert_allclose(after + outcome * rows * np.log(ret), before, rtol=1e-6, atol=1e-6)


def sampled_density(model):
    """The data's log density in PyMC's graph, near a chain's start. Nothing is compiled."""
    import pytensor
    from pymc.initial_point import make_initial_point_fn

    graph, rng = model.build(), np.random.default_rng(0)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        start = make_initial_point_fn(model=graph, overrides=model.starting_points(1, rng)[0])(0)
        options = {"mode": pytensor.Mode("py", None), "on_unused_input": "ignore"}
        density = graph.compile_fn(graph.datalogp, inputs=graph.value_vars, **options)
    return density({name: x + rng.uniform(-1, 1, x.shape) for name, x in start.items()})


def test_the_sampler_sees_the_same_density_in_dollars(case):
    # Outside a log, dollars would overflow the counts' intensity at PyMC's usual jitter.
    changes = (
        {"formula": "patents ~ rd + log(sales)"} if case.kind is ib.LatentFactorPoisson else {}
    )
    frame = case.frame[case.frame["id"] <= 48]
    moved = in_units(frame, 1e6, 1).assign(year=frame["year"] - 25)
    before, after = (sampled_density(case.model(each, **changes)) for each in (frame, moved))
    assert np.isfinite([before, after]).all()
    # The system's whitened coordinates rotate with its intercepts, so these are different points.
    if case.kind is not ib.RandomCoefficientSystem:
        assert_allclose(after, before, rtol=1e-6)


def test_default_priors_ignore_the_units_inside_a_log(case):
    before, after = case.model(), case.model(in_units(case.frame, 1e6, 1))
    for name, prior in before.priors.items():
        labels = before._prior_slots()[name].labels
        slopes = [not each.endswith("Intercept") for each in labels[0]] if labels else ...
        for argument, value in prior.arguments.items():
            other = after.priors[name].arguments[argument]
            keep = slopes if value.ndim else ...
            assert_allclose(other[keep], value[keep], rtol=1e-7, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("method", ["system-gmm", "difference-gmm"])
def test_uncentred_gmm_ignores_units_in_a_balanced_panel(cases, method):
    case = cases("production")
    frame = case.frame[case.frame.groupby("id")["year"].transform("size") == 9]
    models = case.model(frame), case.model(in_units(frame, 1e6, 1))
    require_same(*(ib.fit(model, method, collapse=True) for model in models))
