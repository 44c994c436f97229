"""The search for an optimum from many starting points."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...data_prep.errors import EstimationError, listing
from ...data_prep.progress import progress_bar
from ...models.cautions import Caution


@dataclass(frozen=True, eq=False)
class Search[End]:
    """Where the searches ended, best first."""

    ends: Sequence[End]
    loss: Callable[[End], float]
    same: Callable[[End, End], bool]
    """Whether two searches reached one optimum."""

    @classmethod
    def of(
        cls,
        ends: Iterable[End],
        loss: Callable[[End], float],
        same: float | Callable[[End, End], bool],
    ) -> "Search[End]":
        """Rank `ends`. A number for `same` is the gap in loss below which two optima are one."""
        ranked = sorted(ends, key=lambda end: loss(end) if np.isfinite(loss(end)) else np.inf)
        if not np.isfinite(loss(ranked[0])):
            raise EstimationError(
                "No starting point led to a finite likelihood or criterion. Check the units of "
                "the data, and look for extreme values."
            )
        return cls(
            ranked, loss, same if callable(same) else lambda a, b: abs(loss(a) - loss(b)) < same
        )

    @property
    def best(self) -> End:
        return self.ends[0]

    @property
    def agreeing(self) -> int:
        """How many starts reached the best optimum."""
        return sum(bool(self.same(end, self.best)) for end in self.ends)

    @property
    def distinct(self) -> list[End]:
        """One end for each optimum, best first."""
        found: list[End] = []
        for end in self.ends:
            if np.isfinite(self.loss(end)) and not any(self.same(end, each) for each in found):
                found.append(end)
        return found

    def rivals(self, finished: Callable[[End], bool]) -> list[tuple[End, float]]:
        """The finished searches that ended at other optima, each with its extra loss."""
        others = (end for end in self.ends if finished(end) and not self.same(end, self.best))
        return [(end, self.loss(end) - self.loss(self.best)) for end in others]

    def doubts(self, remedy: str = "Raise starts.", least: int = 2) -> list[str]:
        """A warning if fewer than `least` starts reached the best optimum."""
        text = (
            f"Only {self.agreeing} of {len(self.ends)} starts reached the best optimum, so a "
            f"better one may have been missed. {remedy}"
        )
        return [Caution(text, "few_starts")] if self.agreeing < least else []


def search[Start, End](
    descend: Callable[[Start], End],
    starts: Iterable[Start],
    loss: Callable[[End], float],
    same: float | Callable[[End, End], bool],
    label: str = "",
    progress: bool = False,
) -> Search[End]:
    """`descend` from each of `starts`, and rank the ends as `Search.of` does."""
    points, ends = list(starts), []
    with progress_bar(label, len(points), show=progress) as advance:
        for point in points:
            ends.append(descend(point))
            advance(len(ends))
    return Search.of(ends, loss, same)


def other_peaks(places: Iterable[str], most: int, *parameters: str) -> list[str]:
    """A warning that lists the other peaks of a likelihood, if there are any."""
    if not (distinct := list(dict.fromkeys(places))):
        return []
    text = (
        "The likelihood has several peaks. The highest found is reported; other starts ended "
        f"{listing(distinct, most)}. Standard errors describe the highest peak alone."
    )
    return [Caution(text, "several_modes", *parameters)]
