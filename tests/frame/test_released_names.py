"""Released names keep working. If this fails, restore the name: never edit `released/`."""

import json
import re
import runpy
from importlib import import_module
from pathlib import Path

import pytest

HERE = Path(__file__).parent
TOOLS = runpy.run_path(str(HERE / "released_names.py"))
RELEASES = sorted((HERE / "released").glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def accepts(now, then):
    """Whether every call that `then` allowed means the same to `now`."""

    def positional(arguments):
        return [each for each in arguments if not each.startswith("*")]

    def kept(old, new):
        old, new = (re.sub(r" at 0x\w+", "", each) for each in (old, new))
        return new == old or ("=" not in old and new.startswith(f"{old}="))

    old, new = positional(then), positional(now)
    in_order = len(new) >= len(old) and all(map(kept, old, new))
    named = all(any(kept(x.lstrip("*"), y.lstrip("*")) for y in now) for x in then)
    added = (x for x in now if not any(kept(y.lstrip("*"), x.lstrip("*")) for y in then))
    return in_order and named and all("=" in x or x.startswith(("**", "...")) for x in added)


def test_the_comparison_of_arguments_sees_a_break():
    assert accepts(["a", "b=1", "c=2", "*d=3"], ["a", "b=1"])
    assert accepts(["a=0"], ["a"])
    for now in (["a"], ["b=1", "a"], ["a", "b=2"], ["a", "*b=1"], ["a", "b=1", "*c"]):
        assert not accepts(now, ["a", "b=1"])


def test_every_released_name_takes_its_arguments(released):
    now = TOOLS["public_names"]()
    # That member was abstract: each model supplies it, and the frozen names hold theirs.
    assert released["names"].keys() - now.keys() <= {"innobayes.models.base:Model.equations"}
    changed = {
        name: (then, now[name])
        for name, then in released["names"].items()
        if then is not None and name in now and not accepts(now[name], then)
    }
    assert not changed


def test_every_released_method_takes_its_options(released):
    now = TOOLS["method_options"](TOOLS["saved_models"]())
    for method, options in released["options"].items():
        assert set(options) <= set(now[method]), method


def test_every_released_module_still_imports(released):
    for name in released["modules"]:
        assert import_module(name).__name__ == name
    from innobayes.data_prep.formula import Formula
    from innobayes.models.patents.counts import CountData, log_density

    assert Formula.__module__ == "innobayes.data_prep.formulas.formula"
    assert callable(CountData) and callable(log_density)
