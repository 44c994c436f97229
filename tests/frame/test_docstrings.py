"""Every public name explains its arguments and its result, and its example runs."""

import doctest
import inspect
import re
import runpy
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes import data_prep as dp
from innobayes.inference.estimators import methods

TESTS = Path(__file__).parents[1]
PUBLIC = {
    name: getattr(module, name)
    for module in (dp, ib, ib.examples)
    for name in module.__all__
    if callable(getattr(module, name))
}
MEMBERS = {
    f"{owner.__name__}.{name}": member
    for owner in PUBLIC.values()
    if inspect.isclass(owner)
    for name, member in vars(owner).items()
    if inspect.isfunction(member) and ">>>" in (member.__doc__ or "")
}
SURVEY = "hires rd_staff staff rd_pay pay budget stock rights fees imports profit wear interest"
# Users get these from a reader or from `fit`, and never call them.
RESULTS = ("Fit", "PatentData")


def documented(text):
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.S | re.M)
    lines = re.findall(r"^\S.*", section[1], re.M) if section else []
    return {name.strip(" *") for line in lines for name in line.split(":")[0].split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    assert "Examples\n--------\n>>> " in text
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert "Returns\n-------" in text
    if name not in RESULTS and not name.endswith("Error"):
        assert documented(text) == set(inspect.signature(thing).parameters)


def test_help_describes_every_option_of_every_method(capsys):
    for model in runpy.run_path(str(TESTS / "frame" / "released_names.py"))["saved_models"]():
        ib.method_help(model)
        printed = capsys.readouterr().out
        for name, method in methods(model).items():
            assert f"ib.fit(model, {name!r}" in printed
            assert name in ib.fit.__doc__
            options = list(inspect.signature(method.function).parameters)[2:]
            assert [x for x in options if x not in method.function.__doc__] == [], name
    with pytest.raises(ib.OptionError, match="nuts"):
        ib.method_help(model, "nut")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the examples read."""
    place = tmp_path_factory.mktemp("examples")
    runpy.run_path(str(TESTS / "made_up_sources.py"))["write"](place)
    ib.examples.example_panel().frame.to_csv(place / "firms.csv", index=False)
    owners = ",".join(f"gvkey{n},begyr{n},endyr{n}" for n in range(1, 6))
    files = {
        "nber_1999/apat63_99.csv": "PATENT,GYEAR,APPYEAR,COUNTRY,ASSIGNEE,CAT,NCLASS,CRECEIVE\n"
        "3900001,1975,1973,US,5,1,424,1\n3900002,1980,1978,US,5,1,424,0\n",
        "nber_1999/cite75_99.csv": "CITING,CITED\n3900002,3900001\n",
        "nber_1999/match.csv": "assignee,cusip\n5,001004\n",
        "nber_2006/pat76_06_assg.csv": "patent,pdpass,appyear,gyear,cat,nclass,allcites,hjtwt\n"
        "4000001,7,1980,1982,1,424,2,1.5\n",
        "nber_2006/dynass.csv": f"pdpass,{owners}\n7,1004,1970,2006{',' * 12}\n",
        "regpat/EPO_IPC.txt": "appln_id|prio_year|app_year|IPC\n1|1990|1991|A01B001/00\n",
        "regpat/EPO_App_reg.txt": "appln_id|person_id\n1|7\n",
        "regpat/EPO_Inv_reg.txt": "appln_id|person_id|ctry_code|reg_share|inv_share\n1|8|DE|1|1\n",
    }
    for name, text in files.items():
        (place / name).parent.mkdir(exist_ok=True)
        (place / name).write_text(text)
    return place


@cache
def given(name):
    """What the examples take as given. The reference's first page lists these for the reader."""
    match name:
        case "panel":
            return ib.examples.example_panel()
        case "frame":
            return given("panel").frame
        case "model":
            return ib.PanelRegression(given("panel"), "patents ~ log(rd) | firm + year", "poisson")
        case "fit":
            return ib.fit(given("model"), "ml")
        case "bayes":
            return ib.load(TESTS / "saved_fits" / "v1" / "patents-nuts.nc")
        case "patents":
            return dp.simulate_patents(seed=1).read()
        case "accounts":
            return dp.simulate_patents(seed=1).accounts
    rng, rows = np.random.default_rng(0), len(given("panel"))
    columns = {x: rng.uniform(1, 2, rows) * 3**k for k, x in enumerate(SURVEY.split())}
    return given("panel").assign(ease=3, **columns)


@pytest.mark.parametrize("name", PUBLIC | MEMBERS)
def test_an_example_runs(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    text = (PUBLIC | MEMBERS)[name].__doc__
    names = {"ib": ib, "dp": dp, "np": np, "pd": pd, "example_panel": ib.examples.example_panel}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    code = "".join(each.source for each in example.examples)
    used = r"(?<![.\w])(panel|frame|model|fit|bayes|patents|accounts|survey)\b"
    example.globs |= {word: given(word) for word in re.findall(used, code)}
    flags = doctest.ELLIPSIS | doctest.IGNORE_EXCEPTION_DETAIL | doctest.NORMALIZE_WHITESPACE
    failed, tried = doctest.DocTestRunner(optionflags=flags).run(example)
    plt.close("all")
    assert tried and not failed
