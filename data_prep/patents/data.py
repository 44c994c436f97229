"""Patents, their owners and their citations, held in an embedded database."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import pandas as pd

from ..errors import DataError, require_count
from ..files.database import Database
from .sql import load


class Match(NamedTuple):
    """From assignees to firms, and which firms' lack of patents means that they had none."""

    rows: str | None
    searched: pd.Index | None = None
    """The firms that the source looked for, if it says so."""
    only_linked: bool = False
    """Whether a firm's patents are known only in the years for which it has a row."""


class PatentData:
    """What `read_patentsview`, `read_patent_tables` and the other patent readers return.

    A patent belongs to the firms that own its assignees in the year of application, or of grant
    where that is unknown. Printing it lists what each reading rule touched.

    Attributes
    ----------
    counts
        Those figures, by rule.
    simulated
        Whether the data are simulated. Panels built from them inherit the mark.

    Examples
    --------
    >>> patents = dp.simulate_patents(seed=1).read()
    >>> patents.safe_years()
    (1970, 1996)
    """

    def __init__(
        self,
        db: Database,
        *,
        patents: str,
        citations: str | None,
        assignees: str,
        match: Match | None,
        simulated: bool = False,
        values: str | None = None,
        has_grants: bool = True,
        linked_apart: bool = False,
    ) -> None:
        """The tables are subqueries. Without `has_grants`, application years stand in for grant
        years. With `linked_apart`, the assignees may cover fewer years than the patents."""
        db.check_renames()
        self._db, self.simulated = db, simulated
        self._has_grants, self._has_values = has_grants, values is not None
        self._linked_apart = linked_apart
        self._match = match or Match(None)
        counts = load(db, patents, citations, assignees, self._match.rows, values)
        if not has_grants:
            counts = {rule.replace("grant year", "year"): count for rule, count in counts.items()}
            counts["patents dated by application alone, with no grant year"] = counts["patents"]
        self.counts: Mapping[str, int] = MappingProxyType(counts)

    @cached_property
    def _owned_years(self) -> tuple[int, int]:
        """The first and last grant year for which owners are known."""
        if not self._linked_apart:
            return self.grant_years
        first, last = self._db.row(
            "SELECT min(granted), max(granted) FROM patents SEMI JOIN owners USING (key)"
        )
        if first is None:
            raise DataError("No patent in assignees is a known one. Check how both write ids.")
        return first, last

    @cached_property
    def firms(self) -> pd.Index:
        """The ids, as text, of the firms in the match."""
        names = self._db.query("SELECT name FROM firms ORDER BY firm")["name"]
        return pd.Index(names, name="firm", dtype="str")

    @cached_property
    def grant_years(self) -> tuple[int, int]:
        """The first and last year in which a patent was granted, or without grants applied for."""
        return self._db.row("SELECT min(granted), max(granted) FROM patents")

    @property
    def unmatched(self) -> pd.DataFrame:
        """The assignees that had no firm when they applied, those with most patents first."""
        return self._db.query("""
            SELECT coalesce(any_value(written), owners.assignee) AS assignee, count(*) AS patents,
                min(coalesce(applied, granted)) AS first_year,
                max(coalesce(applied, granted)) AS last_year
            FROM owners JOIN patents USING (key) LEFT JOIN spellings USING (assignee)
            WHERE firm IS NULL GROUP BY owners.assignee ORDER BY patents DESC, 1""")

    @property
    def notes(self) -> tuple[str, ...]:
        """A line for each reading rule that touched something."""
        return tuple(
            f"{count:,} {rule}"
            for rule, count in self.counts.items()
            if count and rule not in ("patents", "citations")
        )

    def safe_years(self, grant_lag: int = 3, citation_lag: int = 0) -> tuple[int, int]:
        """The first and last application year that truncation leaves nearly whole.

        The last is `grant_lag` years before the last grant, since later applications were still
        pending; `grant_lags` shows how long they take. The first is the first grant year in which
        most patents have an application year. With a `citation_lag`, it is also at least that
        many years after the first grant, so that the patents cited are in the data, and no earlier
        than the first recorded citation. A table of links to firms, such as KPSS, limits both to
        the grant years that it covers.
        """
        require_count("grant_lag", grant_lag, least=0)
        require_count("citation_lag", citation_lag, least=0)
        (first,) = self._db.row("""
            SELECT min(granted) FROM (
                SELECT granted FROM patents GROUP BY ALL HAVING 2 * count(applied) > count(*))""")
        if first is None:
            raise DataError("Most patents have no application year. Check that column.")
        first = max(first, self._owned_years[0])
        if citation_lag:
            first = max(first, self.grant_years[0] + citation_lag, self._citing_years[0])
        last = self._owned_years[1] - grant_lag
        if first > last:
            raise DataError(
                f"The safety lags leave no year: the first safe year is {first} and the last "
                f"{last}. Pass years=(first, last) to accept truncated years."
            )
        return first, last

    @cached_property
    def _citing_years(self) -> tuple[int, int]:
        """The first and last grant year of a citing patent."""
        self._require_citations()
        return self._db.row("SELECT min(citing_year), max(citing_year) FROM citations")

    def _require_citations(self) -> None:
        if "citations" not in self.counts:
            raise DataError("This needs the table of citations, which was not read.")
        if not self.counts["citations"]:
            raise DataError(
                "No citation links two known patents. Check that both tables write ids alike."
            )

    def __repr__(self) -> str:
        cited = f", {self.counts['citations']:,} citations" if "citations" in self.counts else ""
        dated, (first, last) = "granted" if self._has_grants else "applied for", self.grant_years
        head = (
            f"{'Simulated patents' if self.simulated else 'Patents'}: {self.counts['patents']:,} "
            f"{dated} {first}-{last}{cited}, {len(self.firms):,} firms"
        )
        return "\n".join([head, *(f"- {note}" for note in self.notes)])
