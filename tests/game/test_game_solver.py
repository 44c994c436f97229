"""The oblivious equilibrium, against games solved by other means, and credits through it."""

from dataclasses import replace

import numpy as np
import pytest

import innobayes as ib
from innobayes.models.game.credit import credit, marginal_share

QUICK = {"paths": 20, "years": 3, "seed": 1, "progress": False}


def primitives_of(duopoly):
    return ib.Primitives(
        profit=lambda F, M, L: duopoly.profit(F, M),
        innovation=lambda R, F, M, L, s: duopoly.expected(R, F, s),
        knowledge=(150, 4000),
        dispersion=duopoly.DISPERSION,
        firms=2,
        sd=duopoly.SD,
        p_stay=duopoly.HIGH,
        p_rise=duopoly.HIGH,
    )


def test_the_policy_is_the_exactly_solved_duopolys(duopoly):
    """They are one problem if profit ignores the rival, and close with the rival at its mean."""

    class Apart(type(duopoly)):
        def root(self, F, rival):
            return super().root(F, 1500 + 0 * rival)

    for game, tolerance in ((Apart(), 0.005), (duopoly, 0.02)):
        found = ib.solve_industry(primitives_of(game))
        rival = np.abs(game.grid - found.summary()["mean"]["log knowledge"]).argmin()
        plans = np.log(found.policy(np.exp(game.grid[5:50]))).to_numpy().T
        np.testing.assert_allclose(plans, game.policy[:, 5:50, rival], atol=tolerance)
        assert found.residual < 1e-6 and "Bellman residual" in repr(found)


@pytest.mark.parametrize("dispersion", [1.0, 3000.0])
def test_linear_profits_have_their_closed_form_however_skewed_innovations_are(dispersion):
    known = ib.Primitives(
        lambda F, M, L: 0.05 * F,
        lambda R, F, M, L, s: 40 * R**0.4,
        (1, 1e6),
        dispersion,
        threshold=1e-3,
    )
    worth = 0.95 * 0.05 / (1 - 0.95 * 0.85)
    wanted = (worth * 40 * 0.4 * np.exp((0.4**2 - 1) * 0.3**2 / 2) / 0.8) ** (1 / 0.6)
    found = ib.solve_industry(known, price=0.8).policy([30, 300, 3000])
    np.testing.assert_allclose(found, wanted, rtol=0.005)


def test_firms_bring_about_the_rivals_that_they_expect():
    known = ib.Primitives.example(200, productivity_sd=0)
    spilling = replace(known, innovation=lambda R, F, M, L, s: 0.5 * R**0.3 * F**0.5 * M**0.2)
    found = ib.solve_industry(spilling)
    frame, wanted = found.simulate(100, seed=1).frame, found.summary()["mean"]
    assert found.solved.moments[0] == pytest.approx(wanted["knowledge"], rel=1e-4)
    np.testing.assert_allclose(frame[["rd", "knowledge"]].mean(), wanted[:2], rtol=0.02)


def test_a_solver_that_fails_gives_no_number():
    known = ib.Primitives.example(productivity_sd=0)
    with pytest.raises(ib.EstimationError, match=r"did not converge in 1 steps.*Bellman residual"):
        ib.solve_industry(known, iterations=1)
    growing = replace(known, innovation=lambda R, F, M, L, s: 0.08 * R**0.3 * F)
    with pytest.raises(ib.EstimationError, match=r"no equilibrium below|did not"):
        ib.solve_industry(growing)
    with pytest.raises(ib.EstimationError, match="Profit must be finite"):
        ib.solve_industry(replace(known, profit=lambda F, M, L: np.log(F - 100)))


def test_bad_input_is_refused(solved):
    known = solved.known
    for call, message in [
        (lambda: ib.solve_industry(solved.fit), "result of bbl"),
        (lambda: ib.solve_industry(known, price=0), "price must lie"),
        (lambda: ib.solve_industry(solved.profits, draw=9), "at most 3"),
        (lambda: replace(known, knowledge=(100, 10)), "least, greatest"),
        (lambda: replace(known, value=[1, 2]), "value must be one number"),
        (lambda: ib.tax_credit(solved.profits, "solved", base="none", rate=1), "R&D free"),
    ]:
        with pytest.raises(ib.OptionError, match=message):
            call()


def test_the_fitted_policy_is_near_the_best_response_to_estimated_profits(solved):
    found = ib.solve_industry(solved.profits)
    table = np.log(found.compare())
    assert (
        np.abs(table["best response"] - table["fitted"]).mean() < 0.08 < table["fitted"].std() / 4
    )
    assert not {"poor_fit", "extrapolation"} & {each.code for each in found.warnings}
    assert ib.plot_best_response(found).get_suptitle() == "Simulated data"
    wrong = replace(solved.profits, structural=2 * solved.profits.structural)
    assert "poor_fit" in [each.code for each in ib.solve_industry(wrong).warnings]


def test_a_rolling_base_is_worth_what_the_statute_gives_a_growing_firm():
    def claims(rd):
        yearly = [credit(rd[t], rd[t - 3 : t], 0.25) for t in range(3, 9)]
        return np.dot(yearly, 0.95 ** np.arange(6))

    path = 100 * 1.1 ** np.arange(9)
    worth = claims(path + np.eye(9)[3]) - claims(path)
    assert (
        worth
        == pytest.approx(0.25 * marginal_share("rolling", 0.95))
        == pytest.approx(0.0242, abs=1e-4)
    )


def test_no_credit_changes_nothing_and_a_higher_rate_raises_rd(solved):
    profits = solved.profits.at(0)
    assert (ib.tax_credit(profits, "solved", rate=0, **QUICK).summary() == 0).all(axis=None)
    credits = [(0.01, "rolling"), (0.25, "rolling"), (0.1, "fixed"), (0.1, "none")]
    tiny, rolling, fixed, flat = (
        ib.tax_credit(profits, "solved", rate=rate, base=base, **QUICK)
        .effects()["estimate"]
        .xs("all", level="firms")
        for rate, base in credits
    )
    assert 0 < tiny["extra R&D"] < rolling["extra R&D"] < fixed["extra R&D"] == flat["extra R&D"]
    assert tiny["R&D per dollar"] == pytest.approx(rolling["R&D per dollar"], rel=0.2)
    assert fixed["revenue forgone"] < flat["revenue forgone"] / 2
    true = [
        ib.solve_industry(solved.known.grouped(2), x).summary()["mean"]["R&D"] for x in (1, 0.9)
    ]
    assert flat["extra R&D, %"] == pytest.approx(100 * (true[1] / true[0] - 1), rel=0.25)


def test_a_solved_credit_carries_the_draws(solved):
    table = ib.tax_credit(solved.profits, "solved", rate=0.25, **QUICK).effects()
    assert 1 < table["lower"]["extra R&D, %", "all"] < table["upper"]["extra R&D, %", "all"] < 5
