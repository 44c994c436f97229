"""Each demo from an empty cache, and then again: `python benchmarks/demos.py [STUDY ...]`."""

import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import finish
from tables import replace_rows

from innobayes.examples import studies

TARGETS = {"empty cache": 120, "compiled": 60}  # seconds of wall time


def run(study, folder):
    """Wall seconds, CPU seconds and the exit status."""
    caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    command = [sys.executable, "-m", "innobayes", "demo", study, "--output", folder]
    quiet, start = subprocess.DEVNULL, time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | caches, stdout=quiet, stderr=quiet)
    status, cpu, _ = finish(process)
    return time.perf_counter() - start, cpu, status


def row(study):
    cells = [f"`{study}`"]
    with tempfile.TemporaryDirectory() as folder:
        for target in TARGETS.values():
            wall, cpu, status = run(study, folder)
            if status:
                raise SystemExit(f"The demo {study} ended with status {status}, so it has no time.")
            cells.append((f"{wall:.0f}" if wall <= target else f"**{wall:.0f}**") + f" ({cpu:.0f})")
        report = Path(folder, "report.html").read_text(encoding="utf-8")
    return [*cells, str(report.count('<td class="fail">'))]


if __name__ == "__main__":
    for name in sys.argv[1:] or [each.name for each in pkgutil.iter_modules(studies.__path__)]:
        print(" | ".join(found := row(name)), flush=True)
        replace_rows("performance.md", "demos", [found])
