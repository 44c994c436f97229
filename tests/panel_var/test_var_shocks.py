"""Common and Student-t shocks, against dense densities and on data drawn by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp

import innobayes as ib
from innobayes.models.panel_var.layout import Parts
from innobayes.models.panel_var.objective import Objective
from innobayes.models.panel_var.simulate import true_theta

NAMES = ["x", "y", "v"]
BOTH = {"common_shocks": True, "family": "student"}


def dense(model, theta):
    """The mean and the firms' covariances of all z, and the common shocks' covariance."""
    data, at, eye = model.data, Parts.of(theta), np.eye(3)
    values = {name: each.to_numpy() for name, each in model.layout.dataset(theta).items()}
    means, blocks = [], []
    for firm in range(data.firm[-1] + 1):
        ages = data.year[data.firm == firm] - data.year[data.firm == firm][0]
        t, ones = ages.max(), np.ones((ages.max(), 1))
        cross = np.kron(ones.T, values["omega_0a"])
        later = np.kron(np.eye(t), values["omega_e"]) + np.kron(ones @ ones.T, values["omega_a"])
        inverse = np.linalg.inv(np.eye(3 * t + 3) - np.kron(np.eye(t + 1, k=-1), at.zeta))
        pick = np.kron(np.eye(t + 1)[ages], eye) @ inverse
        means.append(pick @ np.concatenate([values["initial_mean"], *[values["intercept"]] * t]))
        blocks.append(pick @ np.block([[values["omega_0"], cross], [cross.T, later]]) @ pick.T)
    years, sector, common = np.arange(data.year.max() + 1), model.industry[data.firm], 0
    for unit, (sigma, rho, level) in zip(eye, at.common, strict=True):
        root = sigma * np.tril(rho ** np.abs(years[:, None] - years))
        own = (root @ root.T + level**2)[np.ix_(data.year, data.year)]
        common = common + np.kron(own * (sector[:, None] == sector), np.diag(unit))
    return data.z(at.slopes).ravel() - np.concatenate(means), blocks, common


def case(panel, **options):
    model = ib.PanelVAR(panel, NAMES, ["w"], "lead", **options)
    objective = Objective(model)
    return model, objective, np.random.default_rng(1).normal(0.2, 0.3, len(objective.units))


def test_common_shocks_are_integrated_out_exactly(tiny_panel):
    model, objective, point = case(tiny_panel(), common_shocks=True)
    residual, blocks, common = dense(model, objective.theta(point))
    wanted = stats.multivariate_normal(cov=block_diag(*blocks) + common).logpdf(residual)
    assert objective(point)[0] == pytest.approx(wanted, rel=1e-9)
    apart = [model.histories(each).loglik(objective.theta(point))[0] for each in (0, 1)]
    by_firm = model.histories().by_firm(objective.theta(point))
    assert np.bincount(model.industry, by_firm) == pytest.approx(apart)
    assert sum(apart) == pytest.approx(wanted)


def test_each_firm_is_a_multivariate_t(tiny_panel):
    model, objective, point = case(tiny_panel(), family="student")
    theta = objective.theta(point)
    residual, blocks, _ = dense(model, theta)
    parts = np.split(residual, np.cumsum([len(block) for block in blocks])[:-1])
    laws = (stats.multivariate_t(shape=block, df=Parts.of(theta).nu[0, 0]) for block in blocks)
    wanted = [law.logpdf(part) for law, part in zip(laws, parts, strict=True)]
    assert model.histories().by_firm(theta) == pytest.approx(wanted, rel=1e-9)


def test_with_both_the_approximation_is_close_to_the_likelihood(tiny_panel):
    model = ib.PanelVAR(tiny_panel(16, 5), NAMES, **BOTH)
    model, rng, gaps = (
        model.replace(panel=model.simulate(0, nu=4).panel),
        np.random.default_rng(0),
        [],
    )
    for truth in ({"nu": 4}, {"nu": 7}, {"nu": 4, "common_sigma": 0.45}):
        theta = true_theta(model, truth)
        residual, blocks, common = dense(model, theta)
        shape = (truth["nu"] + np.array([len(block) for block in blocks])) / 2
        proposal = stats.gamma(
            0.8 * shape, scale=model.histories().hidden(theta)[0] / (0.8 * shape)
        )
        weights = proposal.rvs((250, len(blocks)), random_state=rng)
        prior = stats.gamma(truth["nu"] / 2, scale=2 / truth["nu"])
        logs = (prior.logpdf(weights) - proposal.logpdf(weights)).sum(axis=1)
        own, firm = block_diag(*blocks), model.data.firm.repeat(3)
        for draw, weight in enumerate(weights):
            root = np.linalg.cholesky(own / weight[firm] + common)
            logs[draw] += stats.multivariate_normal(
                cov=stats.Covariance.from_cholesky(root)
            ).logpdf(residual)
        gaps.append(logsumexp(logs) - np.log(len(logs)) - model.histories().loglik(theta)[0])
    assert np.abs(gaps).max() < 0.25


def test_with_both_the_score_of_the_common_shocks_has_mean_zero():
    """Independent weights and shocks alone put its mean 0.8 standard deviations below zero."""
    frame = pd.MultiIndex.from_product([range(80), range(6)], names=["firm", "year"]).to_frame()
    frame = frame.assign(x=np.random.default_rng(0).normal(size=480), sector=lambda f: f.firm % 10)
    panel = ib.Panel(frame.reset_index(drop=True), "firm", "year", "sector")
    model, scores = ib.PanelVAR(panel, ["x"], **BOTH), []
    for seed in range(100):
        panel, truth = model.simulate(seed, common_sigma=0.4, common_level=0.5, nu=4)
        drawn = model.replace(panel=panel)
        scores.append(Parts.of(drawn.histories().loglik(true_theta(drawn, truth))[1]).common[0])
    assert np.abs(np.mean(scores, axis=0) / np.std(scores, axis=0)).max() < 0.3


@pytest.mark.parametrize(
    "options",
    [
        {"common_shocks": True},
        {"family": "student", "initial": "independent"},
        BOTH,
        {**BOTH, "effects": "fixed"},
        {**BOTH, "intercept": False, "unit_diagonals": True},
    ],
    ids=str,
)
def test_gradient_equals_differences(tiny_panel, options):
    _, objective, point = case(tiny_panel(), **options)
    moves = 1e-5 * np.eye(len(point))
    slopes = [(objective(point + h)[0] - objective(point - h)[0]) / 2e-5 for h in moves]
    assert objective(point)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-4)


@pytest.fixture(scope="module")
def by_hand():
    """Persistent industry shocks and volatile firms, with leaders who have no effect."""
    rng, firms, years = np.random.default_rng(0), 600, 9
    sector, scale = np.arange(firms) % 40, np.sqrt(4 / rng.chisquare(4, firms))
    effect, z, common, rows = 0.5 * scale * rng.normal(size=firms), 0, 0, []
    for year in range(-20, years):
        z = effect + 0.5 * z + scale * rng.normal(size=firms)
        common = 0.7 * common + 0.8 * rng.normal(size=40)
        rows.append(pd.DataFrame({"firm": range(firms), "year": year, "x": z + common[sector]}))
    frame = pd.concat(rows[20:]).assign(sector=lambda f: f.firm % 40, lead=lambda f: f.firm < 40)
    return ib.PanelVAR(ib.Panel(frame, "firm", "year", "sector"), ["x"], leaders="lead")


def test_qml_recovers_what_the_papers_model_is_too_sure_of(by_hand, tmp_path):
    options = {"seed": 1, "starts": 2, "progress": False}
    naive = ib.fit(by_hand, "qml", errors="clustered", **options)
    ratios = naive.summary()["se"] / naive.summary(errors="jackknife")["se"]
    assert "by firm" in naive.errors and ratios["zeta_leader[x, x]"] < 0.6
    assert "common_shocks=True" in by_hand.remedy
    assert "jackknife by sector" in ib.fit(by_hand, "within", progress=False).errors

    fit = ib.fit(by_hand.replace(**BOTH), "qml", **options)
    truth = {"zeta[x, x]": 0.5, "zeta_leader[x, x]": 0, "omega_e[x, x]": 1, "nu": 4}
    truth = pd.Series(truth | {"common_sigma[x]": 0.8, "common_rho[x]": 0.7})
    found = fit.summary().loc[truth.index]
    assert fit.converged and fit.errors == "jackknife by sector (40 clusters)"
    assert ((found["estimate"] - truth).abs() < 3 * found["se"]).all(), found
    assert (found["se"] / fit.summary(errors="standard")["se"]).dropna().between(0.7, 1.5).all()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(ib.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_in_one_industry_errors_by_firm_keep_the_common_shocks_part(by_hand):
    frame = by_hand.panel.frame.query("sector == 0").assign(w=lambda f: np.cos(f["year"]))
    model = ib.PanelVAR(ib.Panel(frame, "firm", "year"), ["x"], ["w"], common_shocks=True)
    fit = ib.fit(model, "qml", seed=1, starts=2, progress=False)
    assert "common_level" not in model.priors and "by firm" in fit.errors
    assert (fit.summary()["se"] / fit.summary(errors="standard")["se"]).min() > 0.999
    with pytest.raises(ib.OptionError, match="already absorb"):
        model.replace(year_effects=True, exogenous=[])


def test_bad_options_are_refused(by_hand):
    with pytest.raises(ib.OptionError, match="student"):
        by_hand.replace(family="students")
    with pytest.raises(ib.OptionError, match="nu must lie"):
        by_hand.replace(**BOTH).simulate(nu=-1)
    alone = ib.Panel(by_hand.panel.frame.assign(own=lambda f: f["firm"]), "firm", "year", "own")
    with pytest.raises(ib.DataError, match="several firms"):
        ib.PanelVAR(alone, ["x"], common_shocks=True)
