"""The data in the form that the likelihood reads.

With Y = (X, regressors), a step from year s to year t is the row

    (Y[t] - Y[first], Y[s] - Y[first], Y[first] - origin, 1).

Firms with the same number of steps of each length share a pattern. The likelihood needs only
the cross-products of the first observations, of the steps of each length, and of firms' sums of
steps within each pattern, so each of those blocks can be replaced by its triangular factor.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Products:
    """Rows, and the table that says which are which."""

    rows: np.ndarray
    """(row, column): first observations; steps, by length; sums, by pattern, firm and length."""
    table: np.ndarray
    """Line 0: nothing, then the number of rows of first observations and of each length of
    step. Then for each pattern: its firms, its sums, and a firm's steps of each length."""
    owners: np.ndarray
    """(row,): each row's firm. Compressed rows have none."""
    patterns: np.ndarray
    """(firm,)"""

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        firm: np.ndarray,
        year: np.ndarray,
        origin: np.ndarray,
        *,
        initial: bool,
        compress: bool,
    ) -> "Products":
        """From Y, (row, column), sorted by firm and year. `initial` models the first rows too."""
        is_first = np.diff(firm, prepend=-1) > 0
        first, later = values[is_first], np.flatnonzero(~is_first)
        starts = np.column_stack([0 * first, 0 * first, first - origin, np.ones(len(first))])
        owner, gap = firm[later], year[later] - year[later - 1]
        steps = starts[owner]
        steps[:, : 2 * len(origin)] = np.hstack(
            [values[later] - first[owner], values[later - 1] - first[owner]]
        )
        counts = np.zeros((len(first), gap.max()), dtype=np.int64)
        sums = np.zeros((*counts.shape, steps.shape[1]))
        np.add.at(counts, (owner, gap - 1), 1)
        np.add.at(sums, (owner, gap - 1), steps)
        kinds, patterns = np.unique(counts, axis=0, return_inverse=True)

        firms = np.arange(len(first) * initial)
        blocks = [(starts[firms], firms)]
        blocks += [(steps[gap == g], owner[gap == g]) for g in range(1, gap.max() + 1)]
        for number, kind in enumerate(kinds):
            members = np.flatnonzero(patterns == number)
            block = sums[members][:, kind > 0].reshape(len(members), -1)
            blocks.append((block, members.repeat(np.count_nonzero(kind))))
        matrices = [
            np.linalg.qr(block, mode="r") if compress and len(block) > block.shape[1] else block
            for block, _ in blocks
        ]
        sizes = [len(matrix) for matrix in matrices]
        by_pattern = np.column_stack([np.bincount(patterns), sizes[-len(kinds) :], kinds])
        return cls(
            rows=np.ascontiguousarray(np.vstack([m.reshape(-1, steps.shape[1]) for m in matrices])),
            table=np.vstack([[0, *sizes[: -len(kinds)]], by_pattern]).astype(np.int64),
            owners=np.concatenate([firms[:0] if compress else who for _, who in blocks]),
            patterns=patterns,
        )

    def loglik(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        from .likelihood import evaluate

        return evaluate(theta, self.rows, self.table)[:2]

    def for_sampling(self, near: np.ndarray) -> list[np.ndarray]:
        """The likelihood's arguments after `theta`, which do not depend on where it is `near`."""
        return [self.rows, self.table]

    def by_firm(self, theta: np.ndarray) -> np.ndarray:
        """(firm,): each firm's log-likelihood, from rows that are not compressed."""
        from .likelihood import evaluate

        terms, count = evaluate(theta, self.rows, self.table)[2], len(self.rows)
        return np.bincount(self.owners, terms[:count]) + terms[count:][self.patterns]
