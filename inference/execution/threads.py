"""Run compiled, lock-free work on all cores, with progress and a clean stop on Ctrl-C."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar
from threading import Event

from ...data_prep.progress import progress_bar

type Report = Callable[[float], None]

CORE_LIMIT: ContextVar[int | None] = ContextVar("core_limit", default=None)


def in_threads[Task, Result](
    work: Callable[[Task, Report], Result],
    tasks: Sequence[Task],
    label: str,
    *,
    cores: int | None,
    progress: bool,
) -> list[Result]:
    """`work(task, report)` for each task, in order.

    `work` calls `report` often with the share that it has done. That call raises once the
    run is interrupted or another task has failed.
    """
    shares, stop = [0.0] * len(tasks), Event()

    def run(index: int) -> Result:
        def report(share: float) -> None:
            if stop.is_set():
                raise CancelledError
            shares[index] = share

        report(0)
        result = work(tasks[index], report)
        shares[index] = 1
        return result

    with (
        ThreadPoolExecutor(cores or available_cores()) as pool,
        progress_bar(label, len(tasks), show=progress) as advance,
    ):
        try:
            futures = [pool.submit(run, index) for index in range(len(tasks))]
            pending = set(futures)
            while pending:
                done, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                advance(sum(shares))
        finally:
            stop.set()
    return [future.result() for future in futures]


def available_cores() -> int:
    """The cores that this piece of work may use."""
    if limit := CORE_LIMIT.get():
        return limit
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
