"""Independent pieces of work, in this process, on local processes or on a Dask cluster.

Each piece carries its own seed, so results do not depend on where it ran. A finished piece is
written to disk at once, and a repeated call picks up from there.
"""

from collections import deque
from collections.abc import Callable, Generator, Hashable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from ...data_prep.errors import InnobayesError, OptionError, require_count
from ...data_prep.progress import progress_bar
from ..estimators import Folder, Run, Workers
from .checkpoints import Checkpoints
from .threads import CORE_LIMIT, available_cores

type _Attempt = tuple[bool, Any]

_INSIDE_PIECE = ContextVar("inside_piece", default=False)
_IDLE_SECONDS = 60
# On Windows, Ctrl-C does not interrupt a wait that has no timeout.
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Pieces:
    """What each piece returned, or why it failed, in the order given."""

    results: dict[Any, Any]
    failures: dict[Any, str]


def run_pieces(
    work: Callable[..., Any],
    pieces: Mapping[Any, tuple],
    *,
    label: str,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Pieces:
    """`work(*arguments)` for each named piece. One that fails does not stop the others.

    `work` is a module-level function. It returns a Fit, an array, a plain value, or lists and
    dictionaries of these. Finished pieces stay in the folder `checkpoint`; without one they go
    to the user's cache, and are removed when the run ends.
    """
    require_workers(workers)
    nested = _INSIDE_PIECE.get()
    store = None if nested else Checkpoints(work, pieces, checkpoint)
    results = store.finished() if store else {}
    failures: dict[Any, str] = {}
    left = {name: arguments for name, arguments in pieces.items() if name not in results}
    if _is_client(workers):
        attempts = _on_cluster(workers, work, left)
    elif not nested and len(left) > 1 and (count := workers or available_cores()) > 1:
        attempts = _on_processes(min(count, len(left)), work, left)
    else:
        attempts = ((name, _attempt(work, each, shared=False)) for name, each in left.items())
    with progress_bar(label, len(pieces), show=progress) as advance, closing(attempts):
        for name, (succeeded, value) in attempts:
            (results if succeeded else failures)[name] = value
            if succeeded and store:
                store.keep(name, value)
            advance(len(results) + len(failures))
    if store and checkpoint is None:
        store.clear()
    return Pieces(
        {name: results[name] for name in pieces if name in results},
        {name: failures[name] for name in pieces if name in failures},
    )


def pieces_of(run: Run, label: str) -> Callable[..., Pieces]:
    """`run_pieces` on the workers and in the folder that an estimator was given."""
    where = {"workers": run.workers, "checkpoint": run.checkpoint, "progress": run.progress}
    return partial(run_pieces, label=label, **where)


def require_workers(workers: Workers) -> None:
    """Refuse what is neither a number of processes nor a Dask client."""
    if workers is not None and not _is_client(workers):
        if not hasattr(workers, "__index__"):
            raise OptionError(
                f"workers must be a number of processes or a distributed.Client, not {workers!r}."
            )
        require_count("workers", workers)


def _is_client(workers: Workers) -> bool:
    return hasattr(workers, "scheduler_info") and hasattr(workers, "submit")


def _attempt(work: Callable[..., Any], arguments: tuple, shared: bool = True) -> _Attempt:
    """Run one piece. A worker that shares its machine with others keeps to one core."""
    context = copy_context()
    context.run(_INSIDE_PIECE.set, True)
    if shared:
        context.run(CORE_LIMIT.set, 1)
    try:
        with threadpool_limits(1, user_api="blas"):
            return True, context.run(work, *arguments)
    except Exception as error:
        return False, _describe(error)


def _describe(error: BaseException) -> str:
    return str(error) if isinstance(error, InnobayesError) else f"{type(error).__name__}: {error}"


def _on_processes(
    count: int, work: Callable[..., Any], pieces: Mapping[Any, tuple]
) -> Generator[tuple[Hashable, _Attempt]]:
    """A dead worker takes the whole pool down, so its running pieces are retried one by one."""
    from loky import get_reusable_executor

    waiting, suspects = deque(pieces), deque[Hashable]()
    running: dict[Future, Hashable] = {}
    pool, alone = get_reusable_executor(count, timeout=_IDLE_SECONDS), False
    try:
        while waiting or suspects or running:
            if not running:
                pool, alone = get_reusable_executor(count, timeout=_IDLE_SECONDS), bool(suspects)
            queue = suspects if alone or suspects else waiting
            room = 1 if alone else 0 if suspects else count
            while queue and len(running) < room:
                name = queue.popleft()
                running[_submit(pool, work, pieces[name])] = name
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                name, error = running.pop(future), future.exception()
                if not isinstance(error, BrokenExecutor):
                    yield name, (False, _describe(error)) if error else future.result()
                elif alone:
                    yield name, (False, "Its process died twice, perhaps for lack of memory.")
                else:
                    suspects.append(name)
    finally:
        if running:
            pool.shutdown(kill_workers=True)


def _submit(pool: Any, work: Callable[..., Any], arguments: tuple) -> Future:
    try:
        return pool.submit(_attempt, work, arguments)
    except BrokenExecutor as error:
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def _on_cluster(
    client: Any, work: Callable[..., Any], pieces: Mapping[Any, tuple]
) -> Generator[tuple[Hashable, _Attempt]]:
    """Dask itself reruns the pieces of a worker that dies."""
    from distributed import as_completed

    # Bound arguments are opaque to Dask, which would search tuples and dictionaries for tasks.
    names = {
        client.submit(partial(_attempt, work, arguments), pure=False): name
        for name, arguments in pieces.items()
    }
    try:
        for future in as_completed(names):
            try:
                attempt = future.result()
            except Exception as error:
                attempt = False, _describe(error)
            yield names[future], attempt
    finally:
        client.cancel(list(names))
