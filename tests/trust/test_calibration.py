import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import stats

import innobayes as ib
from innobayes.diagnostics.calibration import uniformity
from innobayes.inference.graphs.prior_draws import draw_prior
from innobayes.inference.swapping import Swapper, evaluate

QUICK = {"chains": 1, "draws": 200, "tune": 60}


def calibrate(model, methods=None, **options):
    return ib.calibrate(model, methods, **{"workers": 1, "progress": False, **options})


def verdicts(found):
    return {verdict.name: verdict.passed for verdict in found.verdicts}


@pytest.mark.parametrize("taped", [True, False])
def test_a_right_likelihood_passes_after_at_most_one_compilation(line, monkeypatch, taped):
    import nutpie

    from innobayes.inference.sampling.tape.program import Taped

    compiled, original = [], nutpie.compile_pymc_model
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda x: compiled.append(x) or original(x))
    if not taped:
        monkeypatch.setattr(Taped, "of", lambda *arguments: None)
    found = calibrate(line, {"nuts": QUICK, "ols": {}}, replications=40 + taped)
    assert found.passed
    assert len(compiled) == (not taped)
    nuts, ols = (found.results.query(f"method == '{name}'") for name in ("nuts", "ols"))
    assert nuts["truth"].tolist() == ols["truth"].tolist()
    np.testing.assert_allclose(nuts["estimate"], ols["estimate"], atol=0.07)
    assert found.plot().get_suptitle() == "Simulated data"


def test_a_wrong_likelihood_is_caught(line):
    found = calibrate(line.replace(noise=0.4), "nuts", replications=40, **QUICK)
    assert verdicts(found) == {"nuts, ranks": False, "nuts, coverage": False}
    assert "not uniform for slope" in str(found)


def test_smc_swaps_its_data_too(line):
    found = calibrate(line, {"smc": {"draws": 100}, "ols": {}}, replications=4).results
    smc, ols = (found.loc[found["method"] == name, "estimate"] for name in ("smc", "ols"))
    np.testing.assert_allclose(smc, ols, atol=0.05)


def test_classical_figures_match_theory_and_narrow_intervals_fail(line):
    methods = {"ols": {}, "narrow": {"method": "ols", "shrink": 0.5}}
    found = calibrate(line, methods, replications=120, parameters={"slope": 2.0})
    right, narrow = found.table.loc["ols", "slope"], found.table.loc["narrow", "slope"]
    assert right["rmse"] == pytest.approx(np.sum(line.xy[0] ** 2) ** -0.5, rel=0.2)
    assert abs(right["bias"]) < 3 * right["bias_error"]
    expected = 2 * stats.norm.cdf(0.98) - 1
    assert abs(narrow["coverage"] - expected) < 3 * narrow["coverage_error"]
    assert verdicts(found) == {"ols, coverage": True, "narrow, coverage": False}


def test_failed_replications_are_reported_and_the_rest_kept(line):
    found = calibrate(line, {"ols": {}, "bad": {"method": "ols", "fragile": True}}, replications=20)
    assert found.overview["replications"].sum() + len(found.failures) == 40
    assert 0 < found.overview.loc["bad", "failed"] < 20
    assert "The first value is positive" in found.verdicts[-1].message


def test_the_rank_test_has_its_size_and_sees_bias_and_both_wrong_widths():
    rng = np.random.default_rng(0)
    size = np.mean([uniformity(rng.random(200)) < 0.05 for _ in range(400)])
    assert 0.02 < size < 0.08
    for shift, scale in ((0.4, 1), (0, 1.4), (0, 0.7)):
        assert uniformity(stats.norm.cdf(rng.normal(shift, scale, 200))) < 0.01


def test_a_swapped_density_equals_the_models_own():
    panel = ib.examples.example_panel()
    panel = panel.select(panel.column("sector") == "336")
    panel = panel.select(panel.frame.groupby(panel.firm)["patents"].transform("min") > 3)
    model = ib.LatentFactorPoisson(panel, "patents ~ log(rd)", dynamic=False, loadings="common")
    graphs = [model.with_panel(model.simulate(seed).panel).build() for seed in range(4)]
    swapper = Swapper(graphs[:2])
    (first, _), (program, data) = (swapper.program(graph) for graph in graphs[2:])
    assert program is first
    point = {name: value + 0.3 for name, value in graphs[3].initial_point().items()}
    values = [pt.constant(point[each.name]) for each in graphs[3].value_vars]
    prior, likelihood = evaluate(program.outputs(values, pt.constant(data))[:2])
    (expected,) = evaluate([graphs[3].logp()], {x: point[x.name] for x in graphs[3].value_vars})
    assert prior + likelihood == pytest.approx(expected, rel=1e-10)
    assert swapper.program(model.replace(family="negbin").build())[0] is not program


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_no_simulated_firm_drops_out_for_want_of_a_patent(family):
    panel = ib.examples.example_panel()
    panel = panel.select(panel.column("sector") == "336")
    priors = {"log_mean": ib.Prior("Normal", mu=-1, sigma=2)} if family == "negbin" else {}
    model = ib.LatentFactorPoisson(
        panel, "patents ~ log(rd)", False, "common", family, priors=priors
    )
    simulated = model.simulate_draw(draw_prior(model.build(), 1, seed=0), seed=0).panel
    again = model.with_panel(simulated).data
    np.testing.assert_array_equal(again.observed, model.data.observed)
    assert (again.counts != model.data.counts).any()


def test_the_same_seed_gives_the_same_numbers_anywhere(chemicals, workers):
    here, there = (
        calibrate(chemicals, "within", replications=4, parameters={}, workers=each).results
        for each in (1, workers)
    )
    pd.testing.assert_frame_equal(here, there, check_exact=True)


def test_a_loaded_fit_brings_its_method_and_options(chemicals, tmp_path):
    ib.fit(chemicals, "ols", errors="standard").save(tmp_path / "fit.nc")
    loaded = calibrate(ib.load(tmp_path / "fit.nc"), replications=2, parameters={})
    direct = calibrate(chemicals, "ols", errors="standard", replications=2, parameters={})
    pd.testing.assert_frame_equal(loaded.results, direct.results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "olz"}, "Did you mean 'ols'"),
        ({"methods": ["ols", "within"], "errors": "standard"}, "options by method"),
        ({"methods": "ols", "parameters": {"bta": 1}}, "Did you mean 'beta'"),
        ({"methods": "ols", "replications": 1}, "at least 2"),
    ],
)
def test_bad_arguments_are_named(chemicals, options, message):
    with pytest.raises(ib.OptionError, match=message):
        calibrate(chemicals, **options)


def test_a_method_that_reports_some_coefficients_is_scored_on_those(chemicals):
    model = chemicals.replace(formula=f"{chemicals.formula} + C(sector)")
    found = calibrate(model, "within", replications=2, parameters={"beta": [0.5, 0.3, 0, 0]})
    truth = found.results.groupby("parameter")["truth"].first()
    assert (truth["beta[log(employment)]"], truth["beta[log(capital)]"]) == (0.5, 0.3)


def test_mending_ones_own_model_does_not_reuse_old_pieces(line, tmp_path, monkeypatch):
    options = {"replications": 2, "parameters": {}, "checkpoint": tmp_path}
    before = calibrate(line, "ols", **options).results["truth"]
    monkeypatch.setattr(type(line).simulate, "__defaults__", (None, 5.0))
    assert (before[0], calibrate(line, "ols", **options).results["truth"][0]) == (1, 5)
