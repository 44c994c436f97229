"""Progress for long work, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 20


@contextmanager
def progress_bar(
    label: str, total: float | None = None, *, show: bool = True
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far.

    A terminal or notebook gets a bar that vanishes at the end. A log file gets a line now
    and then, so quick work leaves no trace in either.
    """
    console = Console(stderr=True)
    if not show:
        yield lambda done: None
    elif console.is_terminal or (console.is_jupyter and _has_widgets()):
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
        )
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield _line_printer(Console(stderr=True, force_jupyter=False), label, total)


def _has_widgets() -> bool:
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None


def _line_printer(console: Console, label: str, total: float | None) -> Callable[[float], None]:
    last = time.monotonic()

    def update(done: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            console.out(f"{label}: {done / total:.0%}" if total else f"{label}...", highlight=False)

    return update


def announce(text: str, *, show: bool = True) -> None:
    """Name a step whose length cannot be foreseen."""
    if show:
        Console(stderr=True, force_jupyter=False).out(text, highlight=False)
