import csv
import dataclasses
import io
import json
import os
import re
import shutil
import subprocess
from html import unescape
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import innobayes as ib
from innobayes.inference import sweep
from innobayes.inference.classical.draws import bootstrap
from innobayes.inference.estimators import settings_for

TIGHT = {"slope": ib.Prior("Normal", mu=-1, sigma=0.1)}
HERE = {"workers": 1, "progress": False}


@pytest.fixture(scope="module")
def fits(line):
    models = {"weak": line, "tight": line.replace(priors=TIGHT)}
    found = {name: ib.fit(model, "smc", seed=1, draws=500) for name, model in models.items()}
    return found | {"ols": ib.fit(line, "ols", seed=1)}


def test_power_scaling_flags_a_tight_wrong_prior_and_passes_a_harmless_one(fits):
    assert ib.sensitivity(fits["weak"]).passed
    found = ib.sensitivity(fits["tight"])
    assert not found.passed
    assert found.table["diagnosis"].tolist() == ["conflict"]
    assert "the prior and the data pull in different directions" in found.verdicts[0].message
    assert found.plot().get_suptitle() == "Simulated data"


def test_named_priors_refit_only_the_bayesian_fits(fits):
    pair = {name: fits[name] for name in ("weak", "ols")}
    found = ib.sensitivity(pair, priors={"tight": TIGHT}, **HERE)
    rows = found.table.loc["slope"]
    assert list(rows.index) == [("weak", "baseline"), ("weak", "priors=tight"), ("ols", "baseline")]
    assert rows["estimate"].iloc[1] == fits["tight"].summary()["estimate"].item()
    assert "It depends on these choices" in found.verdicts[-1].message


def test_the_prior_predictive_check_catches_priors_that_rule_the_data_out(line):
    assert ib.check(line).passed
    found = ib.check(line.replace(priors={"slope": ib.Prior("Normal", mu=50, sigma=1)}))
    assert "hardly allow" in found.verdicts[0].message
    assert "standard deviation of y" in found.verdicts[0].message
    assert len(found.plot().axes) == 2


def test_compare_flags_a_disagreement_and_names_the_prior(fits):
    found = ib.compare(fits).disagreements
    assert list(found.index) == [("slope", "tight", "ols")]
    assert "the prior matters" in found["evidence"].item()
    assert "agree on every parameter" in str(ib.compare(fits["weak"], fits["ols"]))


def test_the_ranking_matches_exact_loo_and_marginal_likelihoods(fits, line):
    ranking = ib.compare(fits).ranking
    x, y = line.xy
    precision = x @ x - x**2 + 1 / 9
    loo = stats.norm.logpdf(y, x * (x @ y - x * y) / precision, np.sqrt(1 + x**2 / precision))
    evidence = stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + 9 * np.outer(x, x))
    assert list(ranking.table.index) == ["weak", "tight"]
    assert ranking.table.loc["weak", "elpd"] == pytest.approx(loo.sum(), abs=0.2)
    assert ranking.table.loc["weak", "log_marginal_likelihood"] == pytest.approx(evidence, abs=0.2)
    assert [verdict.name for verdict in ranking.verdicts] == ["LOO", "Marginal likelihood"]
    assert len(ranking.plot().axes) == 1


def test_models_of_other_data_are_not_ranked_and_an_outlier_gets_its_warning(fits, line):
    frame = line.panel.frame
    frame.loc[0, ["x", "y"]] = 40, -40
    far = ib.fit(line.replace(panel=line.panel.with_frame(frame)), "smc", seed=1, draws=500)
    with pytest.raises(ib.OptionError, match="different values"):
        ib.compare(fits["weak"], far).ranking  # noqa: B018
    assert "1 under one" in str(ib.compare({"one": far, "two": far}).ranking.verdicts[1])


@pytest.fixture(scope="module")
def classical(chemicals):
    options = {"system-gmm": {"collapse": True}, "within": {}}
    return [ib.fit(chemicals, method, seed=1, **each) for method, each in options.items()]


def test_each_choice_reaches_the_model_the_method_or_the_data(classical, chemicals, tmp_path):
    def prepare(last):
        return chemicals.panel.select(chemicals.panel.column("year") <= last)

    classical[0].save(tmp_path / "fit.nc")
    vary = {"instrument_lags": [(2, 3), (3, 4)], "year_effects": [False], "last": [1996, 1991]}
    found = ib.sensitivity(
        [ib.load(tmp_path / "fit.nc"), classical[1]],
        vary=vary,
        prepare=prepare,
        leave_out="industry",
        **HERE,
    )
    rows = found.table.loc["beta[log(capital)]", "estimate"]
    model = chemicals.replace(panel=prepare(1996), year_effects=False)
    direct = ib.fit(model, "system-gmm", collapse=True, instrument_lags=(3, 4)).summary()
    name = "instrument_lags=(3, 4), year_effects=False, last=1996"
    assert rows["system-gmm", name] == direct["estimate"]["beta[log(capital)]"]
    panel = chemicals.panel.select(chemicals.panel.column("sector") != "333")
    direct = ib.fit(chemicals.replace(panel=panel), "within").summary()
    assert rows["within", "without industry=333"] == direct["estimate"]["beta[log(capital)]"]
    assert len(found.failures) == 4
    assert found.failures["specification"].str.endswith("last=1991").all()
    marks = [each.get_text() for each in found.plot("beta[log(capital)]").axes[1].get_yticklabels()]
    assert marks[:3] == ["baseline", "instrument_lags: (2, 3)", "instrument_lags: (3, 4)"]


def test_a_sweep_is_the_same_anywhere(classical, workers):
    here, there = (
        ib.sensitivity(classical[1], leave_out="year", workers=each).table for each in (1, workers)
    )
    pd.testing.assert_frame_equal(here, there, check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "say what to change"),
        ({"vary": {"year_effect": [False]}}, "Did you mean 'year_effects'"),
        ({"vary": {"year_effects": False}}, "a list of values"),
        ({"leave_out": "firm"}, "industry, year"),
        ({"priors": {"tight": TIGHT}}, "need a Bayesian fit"),
        ({"prepare": lambda rate: None, "vary": {"rate": [1]}}, "must return a Panel"),
    ],
)
def test_bad_arguments_are_named(classical, options, message):
    with pytest.raises(ib.OptionError, match=message):
        ib.sensitivity(classical, **options, **HERE)


def test_exports_keep_names_as_text(classical, tmp_path):
    comparison = ib.compare({"=1+1": classical[0], "<b>|x_": classical[1]})
    comparison.to_csv(tmp_path / "table.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "table.csv").read_text())))
    assert [row["fit"] for row in rows[:2]] == ["'=1+1", "<b>|x_"]
    assert float(rows[0]["estimate"]) == classical[0].summary()["estimate"].iloc[0]
    assert comparison.to_markdown().startswith(r"|  | =1+1 | \<b\>\|x\_ |")
    assert f"Observations & {classical[0].statistics['n_obs']:,}" in comparison.to_latex()


PROBE = """<script>addEventListener("load", () => { document.title = JSON.stringify({
  figures: document.images.length,
  broken: [...document.images].filter(each => !each.naturalWidth).length,
  overflowing: [document.documentElement, ...document.querySelectorAll(".scroll, table, pre")]
    .filter(each => each.scrollWidth > each.clientWidth + 1).length,
  requests: performance.getEntriesByType("resource").length,
  injected: document.querySelectorAll("marquee").length,
  shown: document.body.innerText.includes("<marquee>")}) })</script>"""


def test_the_report_in_a_browser(fits, line, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    named = {"<marquee>": fits["weak"], "tight": fits["tight"], "ols": fits["ols"]}
    extra = [
        ib.sensitivity(fits["ols"], vary={"regressor": {"<marquee>": "other"}}, **HERE),
        ib.calibrate(line, "ols", replications=5, **HERE),
    ]
    path = ib.report(named, tmp_path / "report.html", extra=extra)
    page = path.read_text()
    for heading in ("against classical", "Influence of the", "LOO and", "Specifications", "RMSE"):
        assert heading in page
    path.write_text(page.replace("</body>", PROBE + "</body>"))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync window-size=1100,900 dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{x}" for x in flags.split()), f"--user-data-dir={tmp_path / 'data'}"]
    shown = subprocess.run([*command, path.as_uri()], capture_output=True, text=True, timeout=120)
    found = json.loads(unescape(re.search("<title>(.*?)</title>", shown.stdout)[1]))
    problems = dict.fromkeys(("broken", "overflowing", "requests", "injected"), 0)
    assert found == {"figures": 7, "shown": True, **problems}


def test_a_refit_takes_the_new_models_defaults_and_keeps_chosen_settings(chemicals):
    model = ib.LatentFactorPoisson(chemicals.panel, "patents ~ log(rd)", False, "common")
    settings = settings_for(model, "nuts", {"draws": 123})
    fit = SimpleNamespace(model=model, method="nuts", settings=settings, bayesian=True)
    _, settings = sweep._apply(sweep.Variant({}, {"dynamic": True}), fit, None)
    assert (settings["scouts"], settings["draws"]) == (24, 123)


def test_a_fits_own_warnings_reach_the_verdicts(fits):
    noisy = dict(fits["weak"].statistics, log_marginal_likelihood_error=2.0)
    noisy = dataclasses.replace(fits["weak"], statistics=noisy, warnings=("Mind the gap.",))
    assert ib.check(noisy).verdicts[-1].message == "Mind the gap."
    assert "cannot be trusted" in ib.compare(noisy, fits["tight"]).ranking.verdicts[-1].message


def test_bootstrap_errors_are_evidence_for_a_wider_interval(fits):
    estimates = fits["weak"].estimates[["slope"]]
    replicates = np.random.default_rng(1).normal(estimates["slope"], 10, (200, 1))
    wide = dataclasses.replace(fits["ols"], idata=bootstrap(estimates, replicates))
    evidence = ib.compare(fits["weak"], wide).disagreements["evidence"].item()
    assert "ols has bootstrap errors" in evidence


def test_a_classical_warning_about_the_parameter_is_evidence(fits):
    warnings = ("Another matter.", "Few rows bias slope by 0.5 or so. Add rows.")
    found = ib.compare(fits["tight"], dataclasses.replace(fits["ols"], warnings=warnings))
    assert (
        found.disagreements["evidence"]
        .item()
        .endswith("ols warns: Few rows bias slope by 0.5 or so")
    )
