"""Do the default priors allow real data, and do they move the estimates? `priors.py [MODEL]`.

Each model is sampled under wide normal priors, and the draws are reweighted to the defaults. The
table goes into docs/validation.md.
"""

import sys

import numpy as np
from real_cases import Missing, hall_1977_85, hgh, panel_var, read, system
from scipy.special import softmax
from tables import replace_rows

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.examples import example_panel
from innobayes.inference.labels import flatten, labels


def sector(code):
    panel = dp.stock_returns(example_panel(), "value", log=True)
    return panel.select(panel.column("sector") == code)


def klein():
    panel = ib.Panel(read("klein.csv").assign(nation="US"), "nation", "year")
    equations, endogenous = ["consump ~ corpProf + corpProfLag + wages"], ["corpProf", "wages"]
    instruments = ["govExp", "taxes", "govWage", "trend", "gnpLag", "capitalLag"]
    return ib.RandomCoefficientSystem(panel, equations, endogenous, instruments)


def small_var():
    variables = {"returns": "stock_return", "patenting": "log1p(patents)"}
    return panel_var.led(sector("335"), variables, "patents")


def investment(panel, capital="capital"):
    return ib.InvestmentFactorModel(panel, "stock_return", "sales", capital, "rd")


def regression(formula, **options):
    return lambda: ib.PanelRegression(sector("325"), f"{formula} | firm + year", **options)


CASES = {
    ("patents", "AVZ, sector 325"): lambda: ib.LatentFactorPoisson(
        sector("325"), "patents ~ log(rd)"
    ),
    ("patents", "AVZ, sector 335"): lambda: ib.LatentFactorPoisson(
        sector("335"), "patents ~ log(rd)"
    ),
    ("patents", "AVZ, sector 325, own shocks"): lambda: ib.LatentFactorPoisson(
        sector("325"), "patents ~ log(rd)", own_shocks=True
    ),
    ("patents", "AVZ, sector 325, own shocks, static"): lambda: ib.LatentFactorPoisson(
        sector("325"), "patents ~ log(rd)", dynamic=False, loadings="common", own_shocks=True
    ),
    ("patents", "HGH"): lambda: ib.LatentFactorPoisson(hgh(), "patents ~ log(rd)"),
    ("panel_var", "AVZ"): panel_var.avz,
    ("panel_var", "AVZ, sector 335"): small_var,
    ("panel_var", "AVZ, common shocks, Student-t"): lambda: panel_var.avz(
        common_shocks=True, family="student"
    ),
    ("panel_var", "HGH"): panel_var.hall_griliches_hausman,
    **{("system", name): make for name, make in system.models().items()},
    ("system", "Klein"): klein,
    ("investment", "AVZ, sector 325"): lambda: investment(sector("325")),
    ("investment", "Hall, 1977-85"): lambda: investment(hall_1977_85(), "netcap"),
    ("regression", "AVZ, sector 325, sales"): regression("log(sales) ~ log(capital) + log(rd)"),
    ("regression", "AVZ, sector 325, patents"): regression("patents ~ log(rd)", family="poisson"),
    ("regression", "AVZ, sector 325, patents, negative binomial with own shocks"): regression(
        "patents ~ log(rd)", family="negbin", own_shocks=True
    ),
}


def widened(model):
    priors = {name: slot.wide for name, slot in model._prior_slots().items() if slot.wide}
    for name in {"shock_scale", "initial_scale"} & set(model.priors):
        given = model.priors[name].arguments
        priors[name] = ib.Prior("LogNormal", mu=given["mu"] + np.log(5), sigma=given["sigma"])
    return model.replace(priors=priors)


def rarest(model):
    """The share of the priors' panels beyond the data, in the feature where it is least."""
    features = ib.check(model, draws=1000).prior_discrepancies
    shares = np.array([np.mean(each.replicated > each.observed) for each in features])
    share = np.minimum(shares, 1 - shares).min()
    return f"{share:.1%}" if share >= 0.01 else f"**{share:.1%}**"


def measure(model):
    wide = widened(model)
    fit = ib.fit(wide, seed=1, progress=False)
    draws = np.concatenate(flatten(fit.posterior, fit.parameters))
    logs = sum(
        sign * prior.scipy().logpdf(fit.posterior[name]).reshape(len(draws), -1).sum(axis=1)
        for sign, each in ((1, model), (-1, wide))
        for name, prior in each.priors.items()
        if model.priors[name] != wide.priors[name]
    )
    weights = softmax(logs)
    moves = np.abs(weights @ draws - draws.mean(axis=0)) / draws.std(axis=0).clip(1e-300)
    label = labels(fit.posterior, fit.parameters)[moves.argmax()]
    print(f"  converged: {fit.converged}; effective draws: {1 / (weights @ weights):.0f}")
    return [f"{len(model.sample):,}", rarest(wide), rarest(model), f"{moves.max():.2f} (`{label}`)"]


if __name__ == "__main__":
    for (name, panel), make in CASES.items():
        if name in (sys.argv[1:] or [name]):
            try:
                row = [f"`{type(model := make()).__name__}`", panel, *measure(model)]
            except Missing as error:
                print(f"SKIPPED: {error}")
                continue
            replace_rows("validation.md", "priors", [row], keys=2)
