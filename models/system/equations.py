"""The stated equations solved for their outcomes, year after year, in any rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...data_prep.errors import DataError, EstimationError, OptionError, listing
from ...data_prep.formulas.expression import Expression
from ...data_prep.formulas.formula import INTERCEPT
from ..scenario import Roles, Scenario
from .feedback import Feedback
from .specification import Specification, groups_of, term_of
from .system import System

_MOST_ROUNDS = 300


@dataclass(frozen=True, eq=False)
class Equations:
    """What the equations explain, what follows from that, and what they take as given."""

    specification: Specification
    system: System
    outcomes: np.ndarray
    """The variables that they are solved for. Other endogenous regressors are given."""
    industry: str | None

    @cached_property
    def names(self) -> list[str]:
        return [self.system.variables[at] for at in self.outcomes]

    @cached_property
    def expressions(self) -> list[Expression]:
        """The outcomes'."""
        known = self.specification.expressions
        if others := [x for x in self.names if x not in known or known[x].categorical]:
            raise OptionError(f"The equations cannot be solved for {listing(others)}.")
        return [known[name] for name in self.names]

    @cached_property
    def derived(self) -> dict[int, list[Expression]]:
        """The regressors that are computed from an outcome of any year, with their factors."""
        found = {}
        for formula, members in zip(
            self.specification.formulas.values(), self.system.members, strict=True
        ):
            for at in np.setdiff1d(self.system.column[members], self.outcomes):
                term = term_of(self.system.variables[at], formula.terms)
                factors = [formula.factors[name] for name in formula.terms.get(term, ())]
                if any(map(self._reads, factors)):
                    found[int(at)] = factors
        return found

    @cached_property
    def given(self) -> np.ndarray:
        """The variables that the panel supplies, without the year effects."""
        used = self.system.column[~self.system.yearly]
        return np.setdiff1d(used, [*self.outcomes, *self.derived]).astype(int)

    @cached_property
    def settable(self) -> dict[int, int]:
        """For each outcome that others respond to, by its place, the equation that explains it."""
        read = {x for factors in self.derived.values() for each in factors for x in each.columns}
        return {
            place: int(np.argmax(self.system.left == at))
            for place, (at, each) in enumerate(zip(self.outcomes, self.expressions, strict=True))
            if len(each.columns) == 1 == np.sum(self.system.left == at)
            and (at in self.system.column or each.columns[0] in read)
        }

    @cached_property
    def roles(self) -> Roles:
        explained = [name for each in self.expressions for name in each.columns]
        inputs = [
            name
            for formula in self.specification.formulas.values()
            for factor in formula.factors.values()
            for name in factor.columns
            if not (name in explained and self._reads(factor))
        ]
        inputs += [self.industry] if self.industry else []
        settable = [self.expressions[at].columns[0] for at in self.settable]
        return Roles(list(dict.fromkeys(inputs)), list(dict.fromkeys(explained)), settable)

    def _reads(self, factor: Expression) -> bool:
        return any(set(each.columns) <= set(factor.columns) for each in self.expressions)


@dataclass(frozen=True, eq=False)
class Solver:
    """The equations in a scenario's rows."""

    equations: Equations
    scenario: Scenario

    @cached_property
    def observed(self) -> np.ndarray:
        """(row, outcome)"""
        panel = self.scenario.panel
        return np.column_stack([x.evaluate(panel).values for x in self.equations.expressions])

    @cached_property
    def x(self) -> np.ndarray:
        """(row, given variable), blank where the row has no known group."""
        names = np.array(self.equations.system.variables)[self.equations.given]
        return np.where(self.group[:, None] < 0, np.nan, self._columns[list(names)].to_numpy())

    @cached_property
    def group(self) -> np.ndarray:
        """(row,): its place among the fitted groups, or -1."""
        scenario, industry = self.scenario, self.equations.industry
        if industry is None:
            return np.zeros(len(scenario.panel), dtype=int)
        values, fitted = scenario.panel.column(industry), scenario.fitted.frame[industry]
        scenario.known(industry, values, fitted, [industry])
        codes = dict(zip(fitted, groups_of(scenario.fitted)[0], strict=True))
        return np.array([codes.get(each, -1) for each in values])

    def require_unchanged(self, terms: Sequence[str]) -> None:
        """Refuse a change in regressors for which the fit has no coefficient."""
        scenario, columns = self.scenario, self._columns
        fitted = Solver(self.equations, replace(scenario, panel=scenario.fitted.panel))._columns
        rows = scenario.fitted.rows
        for name in (x for x in terms if x != INTERCEPT and x in columns):
            if not np.allclose(
                columns[name].iloc[rows], fitted[name].iloc[rows], rtol=1e-12, atol=0
            ):
                raise DataError(
                    f"{name} was changed, but this fit has no estimate of its effect, since it has "
                    "no variation of its own here. Use a method or a model that estimates it."
                )

    def solve(
        self,
        structure: np.ndarray,
        errors: np.ndarray,
        carried: np.ndarray,
        hidden: np.ndarray,
        fixed: np.ndarray | None = None,
    ) -> np.ndarray:
        """(draw, row, outcome), from `structure`, (draw, group, variable, equation), and `errors`.

        Lags read the solution in the rows `carried`, where there is one, and otherwise the
        panel's outcomes, unless the row is `hidden`. Where `fixed`, (row, outcome), an outcome
        keeps its value in the panel, and its equation is set aside.
        """
        equations, right = self.equations, errors.copy()
        fixed = np.zeros(self.observed.shape, dtype=bool) if fixed is None else fixed
        for group in np.unique(self.group):
            rows = self.group == group
            right[:, rows] -= self.x[rows] @ structure[:, group][:, equations.given]
        b = structure[:, 0, equations.outcomes]
        if not equations.derived:
            return self._simultaneous(b, right, np.arange(len(fixed)), fixed)

        result, year = np.full(right.shape, np.nan), self.scenario.everything.year_index
        usable = np.isfinite(right).all(axis=(0, 2))
        self._feedback.reset(len(right), hidden)
        for rows in (np.flatnonzero(usable & (year == at)) for at in np.unique(year[usable])):
            earlier = self._feedback.get(rows)
            with np.errstate(all="ignore"):
                result[:, rows] = self._settle(structure, right[:, rows], rows, fixed)
            solved = np.isfinite(result[:, rows]).any(axis=(0, 2))
            self._feedback.restore(rows, earlier, ~(carried[rows] & solved))
        return result

    def _settle(
        self, structure: np.ndarray, right: np.ndarray, rows: np.ndarray, fixed: np.ndarray
    ) -> np.ndarray:
        """One year's outcomes. Terms that are nonlinear in them take several rounds."""
        equations, system = self.equations, self.equations.system
        b, values = structure[:, 0, equations.outcomes], system.values[:, equations.outcomes]
        own = self.scenario.sample_row[rows]
        y = np.broadcast_to(
            np.where(own[:, None] < 0, values.mean(axis=0), values[own]), right.shape
        )
        nonlinear = [
            system.variables[at] for at in equations.derived if at >= len(system.exogenous)
        ]
        for _ in range(_MOST_ROUNDS):
            self._feedback.set(rows, y)
            rest = right - sum(
                self._feedback.term(factors, rows)[..., None] * structure[:, self.group[rows], at]
                for at, factors in equations.derived.items()
            )
            y, last = self._simultaneous(b, rest, rows, fixed), y
            if not nonlinear or not (np.abs(y - last) > 1e-11 * values.std(axis=0)).any():
                self._feedback.set(rows, y)
                return y
        raise EstimationError(
            f"With {listing(nonlinear)}, the equations did not settle on a solution for some of "
            "the draws. Their feedback may be explosive, or leave no solution."
        )

    def _simultaneous(
        self, b: np.ndarray, right: np.ndarray, rows: np.ndarray, fixed: np.ndarray
    ) -> np.ndarray:
        result = np.empty_like(right)
        patterns, pattern = np.unique(fixed[rows], axis=0, return_inverse=True)
        for at, chosen in enumerate(patterns):
            own, known = b.copy(), right[:, pattern == at]
            for place in map(int, np.flatnonzero(chosen)):
                equation = self.equations.settable[place]
                own[:, :, equation] = np.eye(len(chosen))[place]
                known[:, :, equation] = self.observed[rows[pattern == at], place]
            result[:, pattern == at] = known @ np.linalg.inv(own)
        return result

    @cached_property
    def _feedback(self) -> Feedback:
        return Feedback(self.scenario.panel, self.equations.expressions)

    @cached_property
    def _columns(self) -> pd.DataFrame:
        """All right sides. The outcomes hold stand-ins, so that their absence loses no row."""
        scenario, roles = self.scenario, self.equations.roles
        panel, kept = scenario.fitted.panel, scenario.fitted.keep
        stand_ins = {
            str(panel.column(name).name): panel.numeric(name)[kept].median()
            for name in roles.outcomes
            if name not in roles.inputs
        }
        filled = replace(scenario, panel=scenario.panel.assign(**stand_ins))
        formulas = self.equations.specification.formulas.values()
        columns = pd.concat([filled.regressors(each) for each in formulas], axis=1)
        return columns.loc[:, ~columns.columns.duplicated()]
