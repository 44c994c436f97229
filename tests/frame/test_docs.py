"""The manual's examples run. Only the README's is sampled: elsewhere, a classical method takes
the place of nuts, since each model's own tests already pay for its compilation."""

import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.cli import main
from innobayes.inference.estimators import settings_for

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
CLASSICAL = {
    "LatentFactorPoisson": "msl",
    "PanelVAR": "qml",
    "ProductionFunction": "ols",
    "RandomCoefficientSystem": "3sls",
    "InvestmentFactorModel": "qml",
    "InnovationGame": "em",
    "PanelRegression": "ml",
}


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def run(page, names):
    assert blocks(page)
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
    return names


@pytest.fixture
def firms(tmp_path, monkeypatch):
    """The example panel with every column that the manual mentions, also as firms.csv."""
    panel = dp.stock_returns(ib.examples.example_panel(), "value", log=True)
    panel = dp.implied_flow(panel, "capital", name="capex", depreciation=0.1)
    panel = panel.select(panel.column("sector").isin(["325", "332", "333", "335", "336", "339"]))
    panel = panel.assign(
        ret=lambda f: f["stock_return"],
        market=lambda f: f.groupby("year")["ret"].transform("mean"),
        leader=lambda f: f["leader_1a"],
        cusip=lambda f: f["company"],
        sic=lambda f: f["sector"],
    )
    monkeypatch.chdir(tmp_path)
    panel.frame.to_csv("firms.csv", index=False)
    return panel


@pytest.fixture
def classical_only(monkeypatch):
    fit, paper = ib.fit, ib.leaders_and_followers

    def stand_in(model, method="nuts", **options):
        if method in ("nuts", "smc"):
            own = {k: v for k, v in options.items() if k not in ("seed", "progress")}
            settings_for(model, method, own)
            method, options = CLASSICAL[type(model).__name__], {"seed": 1}
        return fit(
            model, method, **options, **({"bootstrap": 5} if method == "olley-pakes" else {})
        )

    def whole_paper(counts, returns, method, **options):
        small = {"industries": ["325"], "definitions": ["1a"]}
        return paper(counts, returns, "within", **options, **small)

    monkeypatch.setattr(ib, "fit", stand_in, raising=False)
    monkeypatch.setattr(ib, "leaders_and_followers", whole_paper, raising=False)


def test_the_readme_prints_what_it_shows_and_the_diagnostics_follow(firms, capsys, monkeypatch):
    names = run("README.md", {})
    shown = re.search(r"^beta.*?(?=^[A-Z`])", (ROOT / "README.md").read_text(), re.S | re.M)[0]
    printed = capsys.readouterr().out.split("Intervals")[0]
    expected, found = (re.findall(r"(?:nuts|msl) +(\S+) +(\S+)", x) for x in (shown, printed))
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), rtol=0.1)
    run("docs/diagnostics.md", names)
    assert Path("report.html").stat().st_size


@pytest.mark.parametrize(
    "page",
    [
        "fitting.md",
        "errors.md",
        "tables.md",
        "data.md",
        "pymc.md",
        *(f"models/{p.name}" for p in PAGES if p.parent.name == "models" and "game" not in p.stem),
    ],
)
def test_a_pages_examples_run(page, firms, classical_only):
    model = ib.LatentFactorPoisson(firms, "patents ~ log(rd)", dynamic=False, loadings="common")
    names = run(f"docs/{page}", {"ib": ib, "panel": firms, "frame": firms.frame, "model": model})
    assert isinstance(names["panel"], ib.Panel)


def test_the_games_example_runs_on_a_simulated_industry(classical_only, monkeypatch):
    monkeypatch.setattr(ib, "bbl", partial(ib.bbl, situations=40, paths=50, draws=5, draw_paths=20))
    monkeypatch.setattr(ib, "fit", partial(ib.fit, starts=2, bootstrap=5))
    names = run("docs/models/game.md", {"ib": ib})
    assert np.isfinite(names["credit"].summary()["estimate"]).all()


def test_the_tutorial_prints_what_it_shows_up_to_the_posterior(firms, classical_only, capsys):
    run("docs/tutorial.md", {})
    printed = capsys.readouterr().out.split()
    shown = "".join(blocks("docs/tutorial.md", "text")[:4]).split()
    assert printed[: len(shown)] == shown
    assert "Log R\\&D" in Path("results.tex").read_text()


def test_the_study_file_runs(firms):
    (study,) = blocks("docs/command-line.md", "toml")
    Path("study.toml").write_text(study.replace('"nuts", ', ""))
    assert main(["run", "study.toml"]) == 0


def test_the_data_preparation_examples_run(data_file, tmp_path, monkeypatch):
    shutil.copytree(data_file("nber_1999"), tmp_path / "nber")
    monkeypatch.chdir(tmp_path)
    first, second = blocks("docs/data-preparation.md")
    names = {}
    exec(first, names)
    accounts = names["panel"].frame[["firm", "year"]].rename(columns={"firm": "cusip"})
    accounts.assign(sic=1, rd=1.0).to_csv("accounts.csv", index=False)
    # The samples span too few years for the safety lags.
    monkeypatch.setattr(dp, "citation_pools", partial(dp.citation_pools, years=(1969, 1972)))
    exec(second, names)
    assert "rd_stock_spill" in names["panel"].frame


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
