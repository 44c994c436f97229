"""Earlier releases' fits keep opening. If this fails, migrate on loading: never remake them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import innobayes as ib
from innobayes.inference.estimators import settings_for
from innobayes.inference.storage import FORMAT_VERSION

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("v*/*.nc"))
SAMPLED = [path for path in FILES if path.stem.endswith("-nuts")]
load = cache(ib.load)


def name(path):
    return f"{path.parent.name}/{path.stem}"


def test_every_model_has_both_kinds_of_fit_in_the_current_format():
    classes = (each for each in ib.__all__ if each[0].isupper() and each != "Model")
    models = [each for each in classes if hasattr(getattr(ib, each), "discrepancies")]
    fits = [load(path) for path in FILES if path.parent.name.split("-")[0] == f"v{FORMAT_VERSION}"]
    found = {(type(fit.model).__name__, fit.bayesian) for fit in fits}
    assert found == {(model, bayesian) for model in models for bayesian in (True, False)}


@pytest.mark.parametrize("path", FILES, ids=name)
def test_a_saved_fit_gives_the_figures_that_it_gave(path):
    fit, stored = load(path), json.loads(path.with_suffix(".json").read_text())
    assert fit.model.panel.simulated
    assert len(fit.model.sample) == stored["rows"]
    assert fit.summary().index.tolist() == stored["labels"]
    for column, values in stored["summary"].items():
        assert_allclose(fit.summary()[column], values, rtol=1e-10)


@pytest.mark.parametrize("path", FILES, ids=name)
def test_the_saved_settings_are_still_options(path):
    fit = load(path)
    options = {key: value for key, value in fit.settings.items() if key != "seed"}
    assert settings_for(fit.model, fit.method, options).items() >= options.items()


@pytest.mark.parametrize("path", SAMPLED, ids=name)
def test_the_model_still_means_what_it_did(path):
    fit = load(path)
    again = fit.model.log_likelihood(fit.posterior.isel(draw=slice(3)))
    for variable, values in again.items():
        assert_allclose(values, fit.idata["log_likelihood"][variable][:, :3], rtol=1e-6)


@pytest.mark.parametrize("path", SAMPLED, ids=name)
def test_saved_fits_can_be_checked_and_compared(path):
    (other,) = set(path.parent.glob(path.name.replace("-nuts", "-*"))) - {path}
    bayes, classical = load(path), load(other)
    checked = ib.check(bayes, draws=100)
    assert not checked.table.loc["ESS", "passed"]
    assert checked.discrepancies
    assert all(np.isfinite(each.replicated).all() for each in checked.discrepancies)
    assert ib.check(classical).table.loc["Convergence", "passed"] == classical.converged

    first, second = bayes.summary(), classical.summary()
    gaps = ((second["estimate"] - first["estimate"]) / first["se"]).dropna()
    assert len(gaps)
    assert_allclose(ib.compare(bayes, classical).table[classical.method, "gap"][gaps.index], gaps)
