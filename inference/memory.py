"""Refuse a fit that could not be held in memory, before any time is spent on it."""

import psutil

from ..data_prep.errors import OptionError

# The sampler's own record of the points, the named variables, and the copies that joining makes.
_COPIES = 3
_GIB = 2**30


def require_memory(numbers: float, what: str, advice: str) -> None:
    """Check that the machine can hold this many `numbers` at once, which `what` takes."""
    if (needed := 8 * numbers) > (total := psutil.virtual_memory().total):
        raise OptionError(
            f"{what} would need about {needed / _GIB:,.1f} GiB, and this machine has "
            f"{total / _GIB:,.1f} GiB. {advice}"
        )


def require_room(draws: int, numbers: int) -> None:
    """Check that there is room for this many `draws`, each of this many `numbers`."""
    most = psutil.virtual_memory().total // (_COPIES * 8 * numbers)
    require_memory(
        _COPIES * draws * numbers,
        f"{draws:,} draws of {numbers:,} numbers each",
        f"Keep draws times chains below {most:,}, or use a classical method.",
    )
