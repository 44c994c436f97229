import arviz as az
import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes.examples import example_panel
from innobayes.inference.classical.newton import slopes_of
from innobayes.inference.graphs.prior_draws import draw_prior
from innobayes.models.regression import kernel

RICH = {"effects": "pooled", "varying": ["x"]}
SHORT = {"seed": 1, "progress": False, "chains": 2, "draws": 400, "tune": 300}
CASES = [
    ("y ~ x + q | firm + year", {"weights": "w"}),
    ("n ~ x + offset(log(size)) | firm + sector", {"family": "negbin", **RICH}),
    ("y ~ x | year", {"own_shocks": True}),
]


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_the_two_forms_are_one_model(made, forms, formula, options):
    model = ib.PanelRegression(made(8, 4), formula, **options)
    latent = ["firm_effect", "own_noise"] if model.own_shocks else ()
    forms.same_likelihood(model, latent, points=1)
    prior = draw_prior(model.build(), 1, 0)
    values = {name: each.to_numpy()[0, 0] for name, each in prior.items()}
    wanted = forms.log_density(model.build(), values)
    assert model.log_likelihood(prior)["y"].sum() == pytest.approx(wanted)


@pytest.mark.parametrize(("formula", "options"), CASES[1:])
def test_forward_draws_agree_with_the_simulator(made, forms, formula, options):
    model = ib.PanelRegression(made(8, 4), formula, **options)
    truth = model.simulate(0).parameters
    given = {name: truth[name] for name in truth if name in (*model.parameters, "year_effect")}
    drawn = forms.forward(model.build(form="generative"), ["y"], 200, values=given)[0]
    panels = (model.simulate(seed, **given).panel for seed in range(200))
    forms.same_law(drawn, [each.numeric(formula[0])[model.sample.keep] for each in panels])
    if model.varying:
        forms.is_plain_pymc(model, "x", {k: np.asarray(v) for k, v in given.items()})


@pytest.mark.parametrize("rho", [0.6, 1.0])
def test_the_kernels_gradient_is_exact(rho):
    rng = np.random.default_rng(0)
    observed, residuals = rng.random((30, 4)) < 0.8, rng.normal(size=(30, 4))
    layout, scalars = kernel.layout(observed), np.array([rho, 0.4, 0.7, 1.5])
    _, d_residuals, d_scalars = kernel.evaluate(residuals, scalars, *layout)
    numeric = slopes_of(
        lambda x: kernel.evaluate(residuals, x, *layout)[0].sum(), scalars, np.full(4, 0.01)
    )
    np.testing.assert_allclose(d_scalars, numeric, rtol=1e-6)
    step = 1e-6 * np.eye(4)[1]
    up, down = (kernel.evaluate(residuals + x, scalars, *layout)[0] for x in (step, -step))
    np.testing.assert_allclose(d_residuals[:, 1], (up - down) / 2e-6, atol=1e-6)


def test_flat_effects_give_the_classical_answer(made, forms, tmp_path):
    model = ib.PanelRegression(made(), "n ~ x + log(size) | firm + year", "poisson")
    # With 400 draws, the clustered errors' own Monte Carlo error would be 10% of them.
    bayes = ib.fit(model, "nuts", **SHORT | {"draws": 3000})
    classical = ib.fit(model, "ml", errors="standard")
    ours, theirs = bayes.summary(), classical.summary()
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.2 * theirs["se"]).all()
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.12)
    honest = [each.summary(errors="clustered")["se"] for each in (bayes, classical)]
    np.testing.assert_allclose(*honest, rtol=0.15)
    assert not ib.check(bayes, draws=100).table.loc["Posterior predictive, dispersion", "passed"]
    bayes.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(ib.load(tmp_path / "fit.nc").summary(), ours)
    forms.predicts(bayes, "size")


def test_own_shocks_and_varying_slopes_are_recovered(made, forms):
    whole = made(60, 8)
    model = ib.PanelRegression(whole, "y ~ x + log(size) | firm + year", own_shocks=True, **RICH)
    panel, truth = model.simulate(1, own_rho=0.7, own_sigma=0.3, sigma=0.2, slope_sd=0.2)
    late = panel.column("year") > 2006
    fit = ib.fit(model.replace(panel=panel.select(~late)), "nuts", **SHORT)
    table = fit.summary(0.995).loc[["beta[x]", "beta[log(size)]", "sigma", "own_rho", "own_sigma"]]
    values = [*truth["beta"][1:], 0.2, 0.7, 0.3]
    assert ((table["lower"] < values) & (values < table["upper"])).all()
    forms.predicts(fit, "size", panel.select(late))
    later = fit.predict(panel.select(late), kind="outcome", level=0.9, draws=200)
    assert later["observed"].between(later["lower"], later["upper"]).mean() > 0.75
    assert len(ib.check(fit, draws=100).discrepancies) == 2


@pytest.mark.parametrize("effects", ["firm + year", "firm + year + sector^year"])
def test_chains_agree_on_effects_that_only_the_priors_separate(effects):
    panel = example_panel()
    panel = panel.select(np.isin(panel.column("sector"), ["333", "335"]))
    model = ib.PanelRegression(panel, f"log(sales) ~ log(capital) | {effects}")
    fit = ib.fit(model, "nuts", seed=1, progress=False)
    assert fit.converged
    assert az.ess(fit.posterior)["year_effect"].min() > 1000
    assert fit.posterior["year_effect"].std(("chain", "draw")).min() > 0.1  # The ridge is long.
