"""Time a job in a process of its own. Peak memory needs Linux or macOS."""

import multiprocessing
import os
import resource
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


def timed(job: Callable[..., Any], *args: Any) -> Run:
    wall, cpu = time.perf_counter(), time.process_time()
    answer = job(*args)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_gib = peak * (1 if sys.platform == "darwin" else 1024) / GIB
    return Run(time.perf_counter() - wall, time.process_time() - cpu, peak_gib, answer)


def apart(job: Callable[..., Any], *args: Any) -> Run:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, job, *args).result()
