"""Editors must see every public name. Run with the Python that has innobayes, as the argument."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jedi

python = str(Path(sys.argv[1]).absolute())
place = Path.cwd()
environment = jedi.create_environment(python, safe=False)
for package in ("innobayes", "innobayes.data_prep"):
    listing = f"import {package} as p; print(*p.__all__)"
    names = subprocess.check_output([python, "-c", listing], text=True).split()
    project = jedi.Project(place)

    def script(text: str, package: str = package, project: jedi.Project = project) -> jedi.Script:
        code = f"import {package} as ib\nib.{text}"
        return jedi.Script(code, environment=environment, project=project)

    missing = set(names) - {each.name for each in script("").complete()}
    missing |= {name for name in names if not script(name).goto(follow_imports=True)}
    if missing:
        sys.exit(f"jedi does not find these names of {package}: {sorted(missing)}")
    print(f"jedi completes and finds all {len(names)} names of {package}.")

with tempfile.TemporaryDirectory(dir=place) as folder:
    program = Path(folder, "program.py")
    program.write_text("import innobayes as ib\n\nib.fit(3)\nib.fitt(3)\n")
    command = [sys.executable, "-m", "basedpyright", "--outputjson", "--pythonpath", python]
    found = subprocess.run([*command, str(program)], capture_output=True, text=True).stdout
errors = {x["rule"] for x in json.loads(found)["generalDiagnostics"] if x["severity"] == "error"}
if errors != {"reportArgumentType", "reportAttributeAccessIssue"}:
    sys.exit(f"pyright must reject a wrong argument and a misspelt name, but found {errors}.")
print("pyright rejects a wrong argument and a misspelt name.")
