"""Two-step system GMM with Windmeijer's errors, beside gretl and pydynpd, on simulated firms.

    python benchmarks/production_gmm.py [--firms 5000] [--years 15] [--pydynpd PYTHON]

Each contender runs in a process of its own on one thread. Times are CPU seconds from the
loaded table to the finished estimates. Memory is the process's peak resident size, so this needs
Linux or macOS. pydynpd needs NumPy 1.26, so name an interpreter that has it. gretl is
several times slower on the reference BLAS: install OpenBLAS for a fair comparison.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import finish
from tables import record

from innobayes.models.production.firms import simulate_firms

OURS = """
import sys, time, pandas, innobayes as ib
frame = pandas.read_csv(sys.argv[1])
model, fit = ib.ProductionFunction, ib.fit
start = time.process_time()
panel = ib.Panel(frame, "firm", "year")
found = fit(model(panel, "y ~ lag(y) + n + k + r"), "system-gmm", steps=2, instrument_lags=(2, 99))
table, tests = found.summary(var_names="beta"), found.statistics
seconds = time.process_time() - start
print("RESULT", seconds, tests["n_instruments"], *table["estimate"], *table["se"], tests["j"])
"""
GRETL_LOAD = """
open "{data}" --quiet
setobs firm year --panel-vars
"""
GRETL = """
dpanel 1 ; y const n k r ; {instruments} --system --two-step --time-dummies --quiet
matrix slopes = {{1, 3, 4, 5}}
matrix found = $coeff[slopes]' ~ $stderr[slopes]' ~ $model.hansen
printf "RESULT 0 %d %22.14g\\n", $model.ninst, found
"""
PYDYNPD = """
import sys, time, pandas
from pydynpd import regression
frame = pandas.read_csv(sys.argv[1])
start = time.process_time()
found = regression.abond("y L1.y n k r | gmm(y n k r, 2:.) | timedumm", frame, ["firm", "year"])
seconds, found = time.process_time() - start, found.models[0]
table, count = found.regression_table[:4], found.z_information.num_instr
print("RESULT", seconds, count, *table["coefficient"], *table["std_err"], found.hansen.test_value)
"""


def measure(command: list[str], folder: str) -> tuple[float, float, float, int, np.ndarray]:
    """CPU seconds to estimate, the whole process's CPU seconds and GiB, instruments and results."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=one_thread, cwd=folder
    )
    output = process.stdout.read()
    status, cpu, memory = finish(process)
    lines = [line for line in output.splitlines() if line.startswith("RESULT")]
    if status or not lines:
        raise SystemExit(f"{command[0]} failed:\n{output}")
    seconds, count, *values = map(float, lines[0].split()[1:])
    return seconds, cpu, memory, int(count), np.array(values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", type=int, default=5000)
    parser.add_argument("--years", type=int, default=15)
    parser.add_argument("--pydynpd", metavar="PYTHON")
    options = parser.parse_args()
    frame = simulate_firms(options.firms, options.years, momentum=0.5, seed=1).panel.frame
    frame = frame.rename(columns={"labour": "n", "capital": "k", "rd_stock": "r"})
    print(f"Simulated data: {options.firms:,} firms by {options.years} years")
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "firms.csv"), Path(folder, "gmm.inp")
        frame[["firm", "year", "y", "n", "k", "r"]].to_csv(data, index=False)
        instruments = " ".join(f"GMM({v},2,99) GMMlevel({v},1,1)" for v in "ynkr")
        script.write_text((GRETL_LOAD + GRETL).format(data=data, instruments=instruments))
        gretl = shutil.which("gretlcli")
        commands = {
            "innobayes": [sys.executable, "-c", OURS, str(data)],
            "gretl": gretl and [gretl, "--batch", str(script)],
            "pydynpd": options.pydynpd and [options.pydynpd, "-c", PYDYNPD, str(data)],
        }
        results = {}
        for name, command in commands.items():
            if not command:
                print(f"{name:<10} SKIPPED: not installed, or not named")
                continue
            seconds, cpu, memory, count, values = measure(command, folder)
            if name == "gretl":  # Its own stopwatch gives wall time.
                script.write_text(GRETL_LOAD.format(data=data) + 'print "RESULT 0 0"\n')
                seconds = cpu - measure(command, folder)[1]
            results[name] = seconds, cpu, memory, count, values
            ours = results["innobayes"]
            print(
                f"{name:<10} {seconds:6.2f} CPU s ({seconds / ours[0]:5.1f} x); whole process "
                f"{cpu:5.1f} CPU s ({cpu / ours[1]:4.1f} x), {memory:.2f} GiB; {count} instruments;"
                f" slopes, errors and J differ by {np.abs(values / ours[4] - 1).max():.0e}",
                flush=True,
            )
            if name == "gretl":
                np.testing.assert_allclose(values, ours[4], rtol=1e-6)
                tenth = Path(folder, "tenth.csv")
                frame[frame["firm"].rank(method="dense") <= options.firms / 10].to_csv(tenth)
                fewer = measure([sys.executable, "-c", OURS, str(tenth)], folder)
                record(
                    f"Two-step `system-gmm`, {options.firms:,} firms, {count} instruments",
                    baseline=f"gretl ({cpu / ours[1]:.0f} with both programs' start-up)",
                    ratio=seconds / ours[0],
                    target=10,
                    seconds=ours[0],
                    memory=ours[2],
                    growth=ours[0] / fewer[0],
                    agreement="1e-6",
                )


if __name__ == "__main__":
    main()
