"""Run notebooks and keep their outputs: `python notebooks/run.py FILE...`."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

os.environ.pop("MPLBACKEND", None)  # With another backend, the kernel would store no plots.
for name in sys.argv[1:]:
    print(f"Running {name}", flush=True)
    notebook = nbformat.read(name, as_version=4)
    resources = {"metadata": {"path": Path(name).parent}}
    NotebookClient(notebook, timeout=3600, record_timing=False, resources=resources).execute()
    nbformat.write(notebook, name)
