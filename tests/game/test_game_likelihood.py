from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import innobayes as ib
from innobayes.inference.game import elementary
from innobayes.models.game import likelihood
from innobayes.models.game.gamma import gamma_draws
from innobayes.models.game.stage import FirstStage, by_state


@pytest.fixture(scope="module")
def short():
    """Eight firms over six years, with absent rows, years without R&D, and zero innovations."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(product(range(8), range(2000, 2006)), columns=["firm", "year"])
    frame["F"], frame["rd"] = rng.lognormal(4, 1, 48), rng.lognormal(1, 1, 48)
    frame["found"] = rng.gamma(1, 20, 48).round() * (rng.random(48) > 0.2)
    frame.loc[[8, 9, 30], "rd"] = 0
    panel = ib.Panel(frame.drop([0, 3, 17, 20, 21, 22]), "firm", "year")
    formulas = {"policy": "log(F) + s + s:log(F)", "innovation": "log(R) + log(F) + log(M) + s"}
    return ib.InnovationGame(panel, "rd", "found", "F", **formulas)


STAGE = FirstStage(
    np.array([-0.5, 0.3, 0.4, 0.1]),
    np.array([0.2, 0.3, 0.4, 0.1, 0.6]),
    0.9,
    15.0,
    np.array([0.3, 0.8, 0.35]),
)


def test_the_forward_algorithm_equals_enumeration_with_gaps_and_zeros(short):
    frame = short.panel.frame
    by_year = frame.groupby("year")["F"]
    frame["M"] = (by_year.transform("sum") - frame.F) / (by_year.transform("size") - 1)

    def density(row, s):
        mean = np.exp(0.2 + 0.6 * s) * row.rd**0.3 * row.F**0.4 * row.M**0.1
        gamma = stats.gamma(mean / 15, scale=15)
        spending = stats.norm.pdf(
            np.log(row.rd), -0.5 + 0.4 * s + (0.3 + 0.1 * s) * np.log(row.F), 0.9
        )
        return spending * (gamma.pdf(row.found) if row.found else gamma.cdf(1))

    totals, high = [], []
    for _, firm in frame[frame.rd > 0].groupby("firm"):
        seen = {
            row.year - firm.year.min(): [density(row, s) for s in (0, 1)]
            for row in firm.itertuples()
        }
        paths = np.array(list(product((0, 1), repeat=max(seen) + 1)))
        chances = np.column_stack([np.full(len(paths), 0.3), np.where(paths[:, :-1], 0.8, 0.35)])
        weights = np.where(paths, chances, 1 - chances).prod(axis=1)
        for year, densities in seen.items():
            weights *= np.take(densities, paths[:, year])
        totals.append(weights.sum())
        high += [weights @ paths[:, year] / weights.sum() for year in seen]

    by_firm, smoothed = short.smooth(STAGE)
    assert (short.decisions.innovations == 0).any() and (short.decisions.rows[:, 1:-1] < 0).any()
    np.testing.assert_allclose(by_firm, np.log(totals), rtol=1e-9)
    np.testing.assert_allclose(smoothed, high, rtol=1e-8)


def test_the_gaussian_case_equals_hmmlearn():
    hmm = pytest.importorskip("hmmlearn.hmm")
    peer = hmm.GaussianHMM(2, "tied", init_params="", params="t", n_iter=1)
    peer.startprob_, peer.transmat_ = np.array([0.7, 0.3]), np.array([[0.65, 0.35], [0.2, 0.8]])
    peer.means_, peer.covars_ = np.array([[0.0], [1.5]]), np.array([[0.64]])
    y = np.random.default_rng(1).normal(0.8, 1.2, (3, 800))
    y[1, 40] = 60  # The density of this outlier, and of each whole firm, underflows outside logs.
    emissions, data = np.zeros((y.size, 2)), (y.reshape(-1, 1), [800] * 3)
    likelihood.add_normal(emissions, np.tile([0, 1.5], (y.size, 1)), 0.8, y.ravel())
    by_firm, smoothed, counts = likelihood.forward_backward(
        emissions, np.array([0.3, 0.8, 0.35]), np.arange(y.size).reshape(y.shape)
    )
    assert by_firm.sum() == pytest.approx(peer.score(*data), rel=1e-12)
    np.testing.assert_allclose(smoothed, peer.predict_proba(*data), atol=1e-9)
    np.testing.assert_allclose(
        counts[1:, 1] / counts[1:].sum(axis=1), peer.fit(*data).transmat_[::-1, 1]
    )


@pytest.mark.parametrize("dispersion", [0.002, 0.05, 1.0, 100.0, 1e5])
def test_censored_and_uncensored_gamma_terms_and_slopes_match_scipy(dispersion):
    means = np.array([[1e-3, 0.5], [0.99, 1.3], [1e-3, 0.5], [2.0, 40.0]])
    amounts = np.array([0.0, 0.0, 1.0, 35.0])

    def exact(index, dispersion):
        gamma, y = stats.gamma(np.exp(index) / dispersion, scale=dispersion), amounts[:, None]
        return np.where(y < 1, gamma.logcdf(1), gamma.logpdf(y.clip(1)))

    index, h = np.log(means), 1e-5
    value, by_index, by_dispersion = likelihood.gamma_terms(index, dispersion, amounts, 1.0)
    np.testing.assert_allclose(value, exact(index, dispersion), rtol=1e-9, atol=1e-11)
    slope = (exact(index + h, dispersion) - exact(index - h, dispersion)) / (2 * h)
    np.testing.assert_allclose(by_index, slope, rtol=1e-5, atol=1e-6)
    slope = (exact(index, dispersion * np.exp(h)) - exact(index, dispersion / np.exp(h))) / (2 * h)
    np.testing.assert_allclose(by_dispersion, slope, rtol=1e-5, atol=1e-6)


def test_the_gradient_matches_finite_differences(short):
    data = short.decisions
    point = [
        by_state(data.policy, short.policy_equation.centring @ STAGE.policy),
        by_state(data.innovation, short.innovation_equation.centring @ STAGE.innovation),
        np.array([STAGE.sd, STAGE.dispersion, *STAGE.chain]),
    ]

    def density(point):
        return likelihood.log_density(*point, data.log_rd, data.innovations, data.rows, 1.0)

    value, *slopes = density(point)
    assert value == pytest.approx(short.smooth(STAGE)[0].sum())
    for at, slope in enumerate(slopes):
        step = 1e-6 * np.random.default_rng(at).standard_normal(slope.shape)
        up, down = (
            density([x + sign * step if k == at else x for k, x in enumerate(point)])[0]
            for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx((slope * step).sum(), rel=1e-5)


def test_the_tabulated_inverse_gamma_is_within_its_bound_at_every_shape():
    shocks = np.linspace(-5.9, 5.9, 4001)
    weights = stats.norm.pdf(shocks) / stats.norm.pdf(shocks).sum()
    for shape in np.geomspace(1e-4, 1e6, 97):
        exact = special.gammainccinv(shape, special.ndtr(-shocks))
        found = gamma_draws(np.log(shape), 1.0, shocks)
        bound = 0.0005 if shape > 0.1 else 0.003
        assert weights @ np.abs(found - exact) < bound * shape, shape
        assert (np.diff(found) >= 0).all()
        if shape > 1:
            np.testing.assert_allclose(
                found[np.abs(shocks) < 3], exact[np.abs(shocks) < 3], rtol=0.005
            )


def test_the_vectorised_exp_and_log_match_numpy():
    x, out = np.append(np.linspace(-690, 690, 20_001), np.linspace(-1, 1, 2001)), np.empty(22_002)
    elementary.exp(x, out)
    np.testing.assert_allclose(out, np.exp(x), rtol=1e-12)
    elementary.log(np.exp(x), out)
    np.testing.assert_allclose(out, x, rtol=1e-14, atol=1e-12)
