import subprocess
import sys

import innobayes as ib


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
