"""Refuse a posterior that could not be held in memory, before any time is spent on it."""

import psutil

from ...data_prep.errors import OptionError

# The sampler's own record of the points, the named variables, and the copies that joining makes.
_COPIES = 3
_GIB = 2**30


def require_room(draws: int, numbers: int) -> None:
    """Check that there is room for this many `draws`, each of this many `numbers`."""
    needed, total = _COPIES * 8 * draws * numbers, psutil.virtual_memory().total
    if needed > total:
        raise OptionError(
            f"{draws:,} draws of {numbers:,} numbers each would need about {needed / _GIB:,.1f} "
            f"GiB, and this machine has {total / _GIB:,.1f} GiB. Lower draws or chains, so that "
            f"their product is below {total // (_COPIES * 8 * numbers):,}, or use a "
            "classical method."
        )
