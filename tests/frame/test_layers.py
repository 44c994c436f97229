import ast
import subprocess
import sys
from pathlib import Path

import pytest

import innobayes as ib

LAYERS = ["data_prep", "models", "inference", "diagnostics"]
ROOT = Path(__file__).parents[2]


def project_imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from ([*name.split("."), ""][1] for name in names if name.startswith("innobayes"))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up_the_list(layer):
    allowed = {"errors", *LAYERS[: LAYERS.index(layer) + 1]}
    for path in (ROOT / layer).rglob("*.py"):
        assert set(project_imports(path)) <= allowed, path


def test_errors_import_nothing_of_the_project():
    assert not list(project_imports(ROOT / "innobayes" / "errors.py"))


def test_every_public_name_exists():
    assert all(callable(getattr(ib, name)) for name in ib.__all__)


def test_help_and_a_classical_fit_do_not_import_pymc():
    script = """
import sys
import innobayes as ib
from innobayes.cli import main
main(["--help"])
panel = ib.examples.example_panel()
ib.fit(ib.LatentFactorPoisson(panel, "patents ~ log(rd)", dynamic=False), "fixed-effects")
print("pymc" in sys.modules, "pytensor" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.endswith("False False\n")
