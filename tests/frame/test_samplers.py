"""The samplers on a two-mode posterior whose weights and evidence are known exactly."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import innobayes as ib
from innobayes.data_prep.sample import Sample
from innobayes.inference.execution.threads import in_threads
from innobayes.inference.sampling import smc
from innobayes.models.base import Model
from innobayes.models.priors import PriorSlot

SHARES, CENTRES, WIDTHS, SIZE = (
    np.array([0.2, 0.8]),
    np.array([-1.0, 1.5]),
    np.array([0.1, 0.05]),
    3,
)
MASSES = SHARES * stats.norm.pdf(CENTRES, 0, np.hypot(2, WIDTHS)) ** SIZE


@dataclass(frozen=True, eq=False, repr=False)
class TwoModes(Model):
    equations = "0 ~ a mixture of normals around theta - centre"
    parameters = ("theta",)

    def build(self):
        import pymc as pm

        with pm.Model(coords={"axis": list("abc")}) as model:
            theta = self.priors["theta"].create("theta", "axis")
            parts = pm.logp(pm.Normal.dist(CENTRES, WIDTHS), theta[:, None]).sum(axis=0)
            pm.Potential("likelihood", pm.math.logsumexp(np.log(SHARES) + parts))
        return model

    def starting_points(self, chains, rng):
        return [{"theta": np.full(SIZE, value)} for value in np.linspace(-3, 3, chains)]

    def log_likelihood(self, posterior):
        return posterior[["theta"]] * 0

    def _prior_slots(self):
        return {"theta": PriorSlot(ib.Prior("Normal", sigma=2), labels=["abc"])}

    def _select_sample(self):
        return Sample.of(self.panel)

    _validate = simulate = discrepancies = lambda self, *arguments: []


MODEL = TwoModes(ib.Panel(pd.DataFrame({"id": [1], "year": [1]}), "id", "year"))


@pytest.fixture(scope="module")
def scouted():
    return ib.fit(MODEL, "nuts", seed=1, scouts=16, tune=300)


def test_nuts_weighs_the_modes_and_says_so(scouted):
    heavier = MASSES[1] / MASSES.sum()
    assert scouted.modes["weight"].tolist() == pytest.approx([heavier, 1 - heavier], abs=0.005)
    assert (scouted.posterior["theta"] > 0).mean() == pytest.approx(heavier, abs=0.005)
    assert scouted.converged
    assert "2 separate modes" in scouted.warnings[0]
    assert "several modes" in str(ib.compare(scouted))


@dataclass(frozen=True, eq=False, repr=False)
class HiddenModes(TwoModes):
    parameters = ("other",)

    def build(self):
        import pymc as pm

        with super().build() as model:
            pm.Normal("other")
        return model

    def mode_markers(self):
        return ("theta",)


def test_modes_that_differ_only_outside_the_summary_are_weighed():
    fit = ib.fit(HiddenModes(MODEL.panel), "nuts", seed=1, scouts=16, tune=300)
    assert fit.modes["weight"].iloc[0] == pytest.approx(MASSES[1] / MASSES.sum(), abs=0.01)
    assert list(fit.summary().index) == ["other"]


def test_the_number_of_cores_does_not_change_the_draws(scouted):
    again = ib.fit(MODEL, "nuts", **{**scouted.settings, "cores": 1})
    assert again.posterior.equals(scouted.posterior)


def test_without_scouts_split_chains_are_not_called_converged():
    fit = ib.fit(MODEL, "nuts", seed=1, draws=100, tune=100)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)
    assert "different modes" in fit.warnings[0]
    assert not ib.check(fit).passed


def test_smc_finds_the_weights_and_the_evidence():
    fit = ib.fit(MODEL, "smc", seed=1, draws=2000)
    share = float((fit.posterior["theta"] > 0).mean())
    assert share == pytest.approx(MASSES[1] / MASSES.sum(), abs=0.06)
    assert fit.statistics["log_marginal_likelihood"] == pytest.approx(
        np.log(MASSES.sum()), abs=0.15
    )


def test_smc_warns_of_too_many_parameters_before_it_runs(monkeypatch):
    monkeypatch.setattr(smc, "MAX_TRUSTED", 2)
    monkeypatch.setattr(smc, "in_threads", None)
    with pytest.warns(match="3 parameters to sample, too many for SMC"), pytest.raises(TypeError):
        ib.fit(MODEL, "smc", draws=20)


def test_a_failed_task_stops_the_others():
    def work(task, report):
        if task == "fail":
            raise ib.EstimationError("no luck")
        for _ in range(10**8):
            report(0.5)
        raise AssertionError("never stopped")

    with pytest.raises(ib.EstimationError, match="no luck"):
        in_threads(work, ["spin", "fail"], "test", cores=2, progress=False)


def test_a_draw_without_a_gradient_does_not_stop_a_mode_from_being_weighed():
    from innobayes.inference.sampling.bridge import log_mass

    def density(points):
        slopes = np.where(points[:, :1] > 2.5, np.nan, -points)
        return -(points**2).sum(axis=1) / 2, slopes

    rng = np.random.default_rng(0)
    mass, _ = log_mass(rng.normal(size=(2, 500, 2)), density, lambda x: np.ones(len(x), bool), rng)
    assert mass == pytest.approx(np.log(2 * np.pi), abs=0.02)
