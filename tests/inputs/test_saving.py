"""Saved fits and reports: nothing is forgotten, nothing is run, and nothing is lost."""

import dataclasses
import json
import runpy
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import innobayes as ib
from innobayes.cli import main
from innobayes.inference.estimators import settings_for
from innobayes.study import read_study

# By case: a method, then every option of the model and of the method, none at its default.
UNUSUAL = [
    (
        "patents",
        "msl",
        {"dynamic": False, "loadings": "industry", "family": "negbin"},
        {"paths": 12, "rounds": 4, "errors": "clustered"},
    ),
    (
        "patents",
        "msl",
        {"own_shocks": True, "effects": "pooled"},
        {"paths": 12, "rounds": 4, "errors": "bootstrap", "cluster": ["industry"]},
    ),
    (
        "panel_var",
        "qml",
        {
            "exogenous": ["log(pool)"],
            "initial": "independent",
            "leader_lags": 2,
            "intercept": False,
            "unit_diagonals": True,
            "year_effects": True,
            "effect_order": ["log(rd)", "ret"],
        },
        {"errors": "standard", "starts": 2},
    ),
    # Fixed effects exclude two of the options above.
    ("panel_var", "within", {"effects": "fixed", "origin": [[0.1, 3, 0]]}, {"errors": "industry"}),
    (
        "production",
        "system-gmm",
        {"year_effects": False, "inputs": ["log(labour)"], "origin": [[3, 3, 2]] * 8},
        {
            "instrument_lags": (3, None),
            "steps": 2,
            "collapse": True,
            "weights": "identity",
            "common_factor": True,
            "centre_instruments": True,
            "instruments": ["log(capex)"],
            "transformation": "orthogonal",
            "group_tests": True,
            "identification_tests": True,
            "errors": "jackknife",
        },
    ),
    (
        "system",
        "rcm3sls",
        {"endogenous": ["log(capital)"], "instruments": ["log(labour)"], "lkj_eta": 3.5},
        {"delta": "swamy", "errors": "standard", "df_correction": True},
    ),
    (
        "investment",
        "minimum-distance",
        {"gestation": 2, "return_lag": 0, "family": "student", "wild_years": True},
        {
            "weights": "diagonal",
            "window": "common",
            "starts": 5,
            "fixed": {"a": 0.5},
            "technology_lags": 1,
            "errors": "jackknife",
        },
    ),
    (
        "game",
        "em",
        {
            "knowledge": "capital",
            "economy": "year",
            "subsidy_from": 2005,
            "states": 1,
            "threshold": 0.5,
            "anchors": {name: [0.5, 20, 900] for name in "RFMLY"},
        },
        {
            "starts": 2,
            "bootstrap": 3,
            "iterations": 500,
            "errors": "jackknife",
            "cluster": "industry",
        },
    ),
]

# The models' options that do not go with those above, or that change a method's defaults.
FURTHER = [
    ("panel_var", "within", {"common_shocks": True, "family": "student"}, {}),
    ("system", "2sls", {"firm_effects": True, "random": []}, {}),
    ("game", "em", {"firm_effects": True, "states": 1}, {"starts": 1, "bootstrap": 3}),
    ("system", "between", {"simultaneous": False}, {}),
    ("production", "within", {"common_shocks": True, "family": "student", "momentum": True}, {}),
    (
        "production",
        "difference-gmm",
        {"predetermined": ["log(labour)"], "proxy": "log(capital)"},
        {"collapse": True},
    ),
    ("regression", "iv", {"endogenous": ["log(rd)"], "instruments": ["log(capex)"]}, {}),
    (
        "regression",
        "ml",
        {"weights": "labour", "effects": "pooled", "varying": ["log(rd)"], "own_shocks": True},
        {},
    ),
]


@pytest.fixture(scope="module")
def unusual(cases):
    fits = []
    for name, method, changes, options in [*UNUSUAL, *FURTHER]:
        case = cases(name)
        model = case.model(**changes)
        wide = ib.Prior("StudentT", nu=4, mu=0.1, sigma=3)
        model = model.replace(priors={next(iter(model.priors)): wide})
        fits.append(ib.fit(model, method, seed=None, progress=False, **options))
    return fits


def test_the_unusual_fits_leave_no_option_at_its_default(unusual, all_cases):
    for case in all_cases:
        fits = [fit for fit in unusual if type(fit.model) is case.kind]
        for field in dataclasses.fields(case.kind):
            assert any(getattr(fit.model, field.name) != field.default for fit in fits), field.name
    for fit in unusual[: len(UNUSUAL)]:
        defaults = settings_for(fit.model, fit.method, {})
        unchanged = {name for name in defaults if fit.settings[name] == defaults[name]}
        assert unchanged <= {"cluster", "lags"}  # Each goes with only some kinds of error.


SCRIPT = """
import pathlib, sys
from unittest.mock import patch
import innobayes as ib

def lines_only(figure, file, **options):  # Drawing would take most of the test's time.
    for axes in figure.axes:
        file.write(b"".join(line.get_xydata().tobytes() for line in axes.lines))

def describe(fit, path):
    with patch("matplotlib.figure.Figure.savefig", lines_only):
        page = ib.report(fit, path).read_text("utf-8")
    return f"{fit.summary().to_csv()} {fit} {fit.model} {fit.settings} {ib.check(fit)} {page}"

if __name__ == "__main__":
    for path in sys.argv[1:]:
        fit = ib.load(path)
        again = ib.fit(fit.model, fit.method, progress=False, **fit.settings)
        assert again.summary().equals(fit.summary()), fit.title
        pathlib.Path(path + ".txt").write_text(describe(fit, path + ".html"), "utf-8")
"""


def test_a_new_process_gives_the_same_summary_checks_and_report(unusual, tmp_path):
    paths = [tmp_path / f"{at}.nc" for at in range(len(unusual))]
    for fit, path in zip(unusual, paths, strict=True):
        fit.save(path)
    (script := tmp_path / "describe.py").write_text(SCRIPT)
    subprocess.run([sys.executable, script, *paths], check=True)
    describe = runpy.run_path(script)["describe"]
    for fit, path in zip(unusual, paths, strict=True):
        fresh = describe(fit, tmp_path / "fresh.html")
        assert Path(f"{path}.txt").read_text("utf-8").splitlines() == fresh.splitlines()


def test_a_column_of_any_type_can_be_saved(cases, tmp_path):
    case = cases("production")
    frame = case.frame.assign(
        size=pd.qcut(case.frame["sales"], 3),
        grade=pd.Categorical(case.frame["id"] % 3, [2, 0, 1]),
        filed=pd.Period("2001Q1"),
        tags=[[1, "a"]] * len(case.frame),
        empty=[{}] * len(case.frame),
        huge=10**30,
        root=1j,
        sparse=pd.arrays.SparseArray(np.zeros(len(case.frame))),
    )
    fit = case.fit(frame, "ols", formula=case.arguments["formula"] + " + C(size) + C(grade)")
    fit.save(tmp_path / "fit.nc")
    loaded = ib.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    assert ib.fit(loaded.model, "ols").summary().equals(fit.summary())


def texts_replaced(options, code):
    """The options, with each text in turn replaced by `code`."""
    for name, value in options.items():
        if isinstance(value, str):
            yield options | {name: f"{value} + {code}" if "~" in value else code}
        elif isinstance(value, list) and value:
            yield options | {
                name: [f"{value[0]} + {code}" if "~" in value[0] else code, *value[1:]]
            }


def attempts(marker):
    yield f"I(open('{marker}', 'w'))"
    yield f"{{__import__('pathlib').Path('{marker}').touch()}}"
    yield f"rd.to_csv('{marker}')"


def test_no_text_in_a_saved_fit_runs(case, tmp_path):
    path, marker = tmp_path / "fit.nc", tmp_path / "ran"
    case.reference().save(path)
    with h5py.File(path) as file:
        saved = json.loads(file.attrs["innobayes_fit"])
    changes = [{"model": "os.system"}, {"priors": {case.scale: {"distribution": "eval"}}}]
    for code in attempts(marker.as_posix()):
        changes += [{"options": each} for each in texts_replaced(saved["options"], code)]
    for change in changes:
        with h5py.File(path, "r+") as file:
            file.attrs["innobayes_fit"] = json.dumps(saved | change)
        with pytest.raises(ib.InnobayesError):
            ib.load(path)
    assert not marker.exists()


def test_no_text_in_a_study_file_runs(case, tmp_path):
    path, marker = tmp_path / "study.toml", tmp_path / "ran"
    case.frame.to_parquet(tmp_path / "firms.parquet")

    def run(options):
        lines = [f"methods = [{next(iter(case.methods))!r}]"]
        lines.append("data = {file='firms.parquet', firm='id', year='year', industry='sector'}")
        lines += ["[model]", f"name = {case.kind.__name__!r}"]
        path.write_text("\n".join(lines + [f"{k} = {json.dumps(v)}" for k, v in options.items()]))
        return path

    assert repr(read_study(run(case.arguments)).model.options) == repr(case.model().options)
    for code in attempts(marker.as_posix()):
        for options in texts_replaced(case.arguments, code):
            assert main(["run", str(run(options))]) == 2
    assert not marker.exists()


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_fit_cut_short_anywhere_is_refused(cases, tmp_path, share):
    cases("patents").reference().save(path := tmp_path / "fit.nc")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ib.FileError, match="cut short"):
        ib.load(path)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_report_that_is_cut_off_leaves_the_earlier_one(cases, tmp_path, monkeypatch, fault):
    def cut_off(self, text, **options):
        self.write_bytes(text[:100].encode())
        raise fault

    (tmp_path / "report.html").write_bytes(b"earlier")
    monkeypatch.setattr(Path, "write_text", cut_off)
    with pytest.raises((KeyboardInterrupt, ib.FileError)):
        ib.report(cases("patents").reference(), tmp_path / "report.html")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


@pytest.mark.skipif(sys.platform == "win32", reason="limits a file's size as POSIX does")
def test_a_save_that_runs_out_of_room_leaves_the_earlier_fit(cases, tmp_path):
    cases("patents").reference().save(path := tmp_path / "fit.nc")
    earlier = path.read_bytes()
    script = """
import resource, sys
import innobayes as ib
fit = ib.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    fit.save(sys.argv[1])
except ib.FileError as error:
    print(error)
"""
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert (run.returncode, run.stdout[:12]) == (0, "Cannot write"), run.stderr[-500:]
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [earlier]
