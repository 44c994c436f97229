"""Time a job in a process of its own."""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

GIB = 2**30
DATA = Path(os.environ.get("INNOBAYES_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Run(NamedTuple):
    wall: float
    cpu: float
    peak_gib: float
    answer: Any


def peak_gib() -> float:
    """This process's peak resident memory."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / GIB
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / GIB


def finish(process: subprocess.Popen) -> tuple[int, float, float]:
    """Wait for a process: its status, CPU seconds and peak GiB. Windows gives only the first."""
    if sys.platform == "win32":
        return process.wait(), float("nan"), float("nan")
    _, status, usage = os.wait4(process.pid, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / GIB
    return status, usage.ru_utime + usage.ru_stime, peak


def cap_memory(gib: float) -> None:
    """Make this process's allocations fail past `gib`. Only Linux enforces such a cap."""
    if sys.platform != "linux":
        print(f"The cap of {gib:g} GiB needs Linux, and is not applied.")
        return
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (int(gib * GIB), int(gib * GIB)))


def timed(job: Callable[..., Any], *args: Any) -> Run:
    wall, cpu = time.perf_counter(), time.process_time()
    answer = job(*args)
    return Run(time.perf_counter() - wall, time.process_time() - cpu, peak_gib(), answer)


def apart(job: Callable[..., Any], *args: Any) -> Run:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, job, *args).result()
