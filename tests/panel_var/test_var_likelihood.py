"""The structured likelihood against the dense one of the paper's Appendix 2."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import innobayes as ib
from innobayes.models.panel_var.objective import Objective
from innobayes.models.panel_var.simulate import reported, true_theta

NAMES = ["x", "y", "v"]
OPTIONS = [
    {},
    {"initial": "independent", "intercept": False, "unit_diagonals": True},
    {"initial": "independent"},
    {"effects": "fixed"},
    {"effects": "fixed", "intercept": False},
    {"leader_lags": 2, "leader_variables": ["v", "y"]},
]


def net_of_regressors(model, values):
    """Equation 2, one row at a time."""
    frame, names = model.panel.frame, list(model.leader_variables or NAMES)
    indexed, result = frame.set_index(["firm", "year"]), {}
    for row in model.sample.frame.itertuples():
        z = np.array([row.x, row.y, row.v]) - values["B"][:, 0] * row.w
        peers = frame[(frame.year == row.year) & (frame.industry == row.industry) & frame.lead]
        for leader in set(peers.firm) - {row.firm}:
            for lag, slopes in enumerate(np.hsplit(values["zeta_leader"], model.leader_lags), 1):
                z = z - slopes @ indexed.loc[(leader, row.year - lag), names].to_numpy(float)
        result.setdefault(row.firm, {})[row.year] = z
    return result


def dense_loglik(by_year, values):
    """Equations A2.5 to A2.8 for one firm, less the rows and columns of its missing years."""
    ages = np.array(list(by_year)) - min(by_year)
    t, z, zero = ages.max(), np.array(list(by_year.values())), np.zeros(3)
    ones, omega = np.ones((t, 1)), values["omega_e"]
    if "omega_0" in values:
        cross = np.kron(ones.T, values.get("omega_0a", 0 * omega))
        later = np.kron(np.eye(t), omega) + np.kron(ones @ ones.T, values["omega_a"])
        eta = np.block([[values["omega_0"], cross], [cross.T, later]])
        mean = np.concatenate(
            [values.get("initial_mean", zero), *[values.get("intercept", zero)] * t]
        )
        inverse = np.linalg.inv(np.eye(3 * t + 3) - np.kron(np.eye(t + 1, k=-1), values["zeta"]))
        pick = np.kron(np.eye(t + 1)[ages], np.eye(3)) @ inverse
    else:  # Binder, Hsiao and Pesaran's first differences, added up across gaps.
        eta = np.kron(2 * np.eye(t) - np.eye(t, k=1) - np.eye(t, k=-1), omega)
        eta += block_diag(values["omega_difference"] - 2 * omega, np.zeros((3 * t - 3,) * 2))
        mean = np.concatenate([values.get("drift", zero), np.zeros(3 * t - 3)])
        inverse = np.linalg.inv(np.eye(3 * t) - np.kron(np.eye(t, k=-1), values["zeta"]))
        spans = (np.arange(t) >= ages[:-1, None]) & (np.arange(t) < ages[1:, None])
        pick, z = np.kron(spans, np.eye(3)) @ inverse, np.diff(z, axis=0)
    return multivariate_normal(pick @ mean, pick @ eta @ pick.T).logpdf(z.ravel())


@pytest.fixture(params=OPTIONS, ids=str)
def case(request, tiny_panel):
    model = ib.PanelVAR(tiny_panel(), NAMES, ["w"], "lead", **request.param)
    objective = Objective(model)
    return model, objective, np.random.default_rng(1).normal(0, 0.4, len(objective.units))


def test_structured_likelihood_equals_dense_with_gaps(case):
    model, objective, point = case
    theta = objective.theta(point)
    values = {name: each.to_numpy() for name, each in model.layout.dataset(theta).items()}
    dense = [dense_loglik(z, values) for z in net_of_regressors(model, values).values()]
    assert objective.products.table.shape[1] > 5  # There are gaps of several lengths.
    assert len(objective.products.rows) < len(model.products(compress=False).rows)
    assert model.products(compress=False).by_firm(theta) == pytest.approx(dense, rel=1e-8)
    assert objective(point)[0] == pytest.approx(sum(dense), rel=1e-8)


def test_gradient_equals_differences(case):
    _, objective, point = case
    moves = 1e-5 * np.eye(len(point))
    slopes = [(objective(point + h)[0] - objective(point - h)[0]) / 2e-5 for h in moves]
    assert objective(point)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-4)


def test_the_reported_quantities_determine_the_likelihood(case):
    model, objective, point = case
    again = true_theta(model, reported(model.layout, objective.theta(point)))
    assert objective.products.loglik(again)[0] == pytest.approx(objective(point)[0], rel=1e-8)


def test_the_likelihood_reads_no_more_numbers_for_more_firms(tiny_panel):
    small, large = (
        ib.PanelVAR(tiny_panel(firms, holes=False), NAMES, ["w"], "lead").products()
        for firms in (40, 4000)
    )
    assert small.rows.shape == large.rows.shape
    assert small.table.shape == large.table.shape


@pytest.mark.parametrize("options", [*OPTIONS, {"year_effects": True}], ids=str)
def test_simulations_from_the_priors_names_follow_the_likelihood(options, tiny_panel):
    template = ib.PanelVAR(tiny_panel(1500, 6), NAMES, ["w"], "lead", **options)
    layout, rng = template.layout, np.random.default_rng(1)
    values = {name: rng.uniform(0.1, 0.4, at.shape) for name, (_, at) in layout.free.items()}
    assert set(values) == set(template.priors)
    panel, truth = template.simulate(1, **values)
    assert all(np.allclose(truth[name], value) for name, value in values.items())

    # At the truth, each parameter's score has mean zero over firms.
    again = template.with_panel(panel)
    by_firm, vector = again.products(compress=False).by_firm, layout.flatten(values)
    ahead, behind = (again.layout.theta(vector + h * np.eye(len(vector))) for h in (1e-6, -1e-6))
    scores = np.array([by_firm(a) - by_firm(b) for a, b in zip(ahead, behind, strict=True)])
    assert np.abs(scores.sum(axis=1) / np.linalg.norm(scores, axis=1)).max() < 4
    assert again.layout.order == layout.order and (again.centres == template.centres).all()
