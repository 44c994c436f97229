"""From formulas to a System: which variables are endogenous, and which coefficients vary."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...data_prep.errors import FormulaError, OptionError, listing, unknown
from ...data_prep.formulas.expression import Expression
from ...data_prep.formulas.formula import INTERCEPT, Formula
from ...data_prep.panel import Panel
from ...data_prep.sample import Sample
from .system import System


class Specification:
    """A model's formulas, parsed and checked."""

    def __init__(
        self,
        equations: Sequence[str] | Mapping[str, str],
        endogenous: Sequence[str],
        instruments: Sequence[str],
        panel: Panel,
    ) -> None:
        self.formulas = _name(equations, panel)
        constant = any(formula.has_intercept for formula in self.formulas.values())
        self.instruments = _terms(["1" if constant else "0", *instruments], panel)
        self.declared = _terms(["0", *endogenous], panel)
        self.sources = {
            formula.response_name: _current(formula.left)
            for formula in self.formulas.values()
            if formula.left
        } | {term: _term_columns(self.declared, term) for term in self.declared.terms}
        """The columns behind each endogenous variable, other than through a lag."""
        self._check()

    def is_endogenous(self, formula: Formula, term: str) -> bool:
        """Whether `term` is an endogenous variable, or is computed from one of the same year."""
        used = _term_columns(formula, term)
        return term in self.sources or any(
            columns and columns <= used for columns in self.sources.values()
        )

    @property
    def expressions(self) -> dict[str, Expression]:
        """Every left side and factor, by its text."""
        found = {f.response_name: f.left for f in self.formulas.values() if f.left}
        for formula in (*self.formulas.values(), self.instruments):
            found |= formula.factors
        return found

    @property
    def lagged(self) -> list[str]:
        """The factors that read an earlier year of an endogenous variable."""
        return [
            name
            for name, expression in self.expressions.items()
            if any(
                columns and columns <= set(expression.columns) - _current(expression)
                for columns in self.sources.values()
            )
        ]

    def select(self, panel: Panel) -> Sample:
        """The rows that have every variable, and an industry if the panel has industries."""
        sample = Sample.of(panel)
        for formula in (*self.formulas.values(), self.instruments):
            sample = formula.complete(sample)
        if panel.industry is not None:
            sample = sample.drop(
                panel.column(panel.industry).isna(), f"{panel.industry} is missing"
            )
        return sample

    def arrange(self, sample: Sample) -> System:
        """The sample as arrays, with no coefficient random yet."""
        exogenous: dict[str, pd.Series] = {}
        endogenous = {f.response_name: f.response(sample) for f in self.formulas.values()}
        sides: list[list[str]] = []
        for formula in (*self.formulas.values(), self.instruments):
            columns = _columns(formula, sample, exogenous | endogenous)
            sides.append(list(columns))
            for name in columns:
                term = term_of(name, formula.terms)
                inside = name != INTERCEPT and self.is_endogenous(formula, term)
                (endogenous if inside else exogenous).setdefault(name, columns[name])
        sides.pop()
        variables = [*exogenous, *endogenous]
        group, groups = groups_of(sample)
        return System(
            exogenous=tuple(exogenous),
            endogenous=tuple(endogenous),
            equations=tuple(self.formulas),
            left=np.array([variables.index(f.response_name) for f in self.formulas.values()]),
            equation=np.repeat(np.arange(len(sides)), [len(side) for side in sides]),
            column=np.array([variables.index(name) for side in sides for name in side]),
            random=np.zeros(sum(map(len, sides)), dtype=bool),
            values=np.column_stack([*exogenous.values(), *endogenous.values()]),
            groups=groups,
            group=group,
            firm=sample.firm_index,
            period=sample.year_index,
        )

    def _check(self) -> None:
        for name, formula in self.formulas.items():
            if not (formula.terms or formula.has_intercept):
                raise FormulaError(f"The equation {name} has nothing on its right side.")
        for term in self.instruments.terms:
            if self.is_endogenous(self.instruments, term):
                raise OptionError(
                    f"{term} cannot be an instrument: it is endogenous, or computed from an "
                    "endogenous variable of the same year. Remove it, or lag it."
                )
        used = {t: _term_columns(f, t) for f in self.formulas.values() for t in f.terms}
        used |= {f.response_name: self.sources[f.response_name] for f in self.formulas.values()}
        for term in self.declared.terms:
            columns = self.sources[term]
            if term not in used and not any(columns and columns <= x for x in used.values()):
                raise OptionError(
                    "endogenous must name regressors of the equations. "
                    + unknown("regressor", term, used)
                )


def with_random(system: System, chosen: Sequence[str] | None) -> System:
    """Mark the coefficients that vary by group: all that can, or those that `chosen` names."""
    can = ~system.instrumented & ~system.group_level[system.column] & ~system.yearly
    if chosen is None:
        return replace(system, random=can & (len(system.groups) > 1))
    terms = [term_of(name, ()) for name in system.terms]
    prefixes = [f"{system.equations[at]}, " for at in system.equation]
    spellings = [
        {_tight(prefix + name) for name in names for prefix in ("", equation)}
        for equation, *names in zip(prefixes, system.terms, terms, strict=True)
    ]
    random = np.zeros_like(can)
    for name in chosen:
        named = np.array([_tight(name) in each for each in spellings])
        if not named.any():
            choices = [*dict.fromkeys(system.terms[can]), *system.labels[can]]
            raise OptionError(unknown("random coefficient", name, choices))
        if (named & ~can).any():
            cause = "endogenous" if system.instrumented[named].any() else "constant within groups"
            raise OptionError(
                f"{name} is {cause}, so its coefficient is common to all groups. "
                "Remove it from random."
            )
        random |= named
    return replace(system, random=random & (len(system.groups) > 1))


def term_of(column: str, terms: Iterable[str]) -> str:
    """The term behind a column: `C(year)` for `C(year)[T.1995]`."""
    return column if column in terms else re.sub(r"(?<=\))\[.*?\](?=:|$)", "", column)


def texts(option: str, value: object) -> tuple[str, ...]:
    """One text or a list of them, as a tuple."""
    listed = [value] if isinstance(value, str) else value
    if isinstance(listed, Iterable) and not isinstance(listed, Mapping | set | frozenset):
        items = tuple(listed)
        if all(isinstance(item, str) and item.strip() for item in items):
            return items
    raise OptionError(f"{option} must be a list of texts, not {value!r:.80}.")


def _name(equations: Sequence[str] | Mapping[str, str], panel: Panel) -> dict[str, Formula]:
    if not equations:
        raise OptionError("equations is empty. Give formulas, such as ['y ~ x', 'x ~ y + z'].")
    if isinstance(equations, Mapping):
        return {name: Formula(text, panel=panel) for name, text in equations.items()}
    formulas = [Formula(text, panel=panel) for text in equations]
    names = pd.Index([formula.response_name for formula in formulas])
    if names.has_duplicates:
        raise OptionError(
            f"More than one equation has {listing(names[names.duplicated()].unique())} on its "
            "left side. Name them in a mapping: {'demand': 'q ~ ...', 'supply': 'q ~ ...'}."
        )
    return dict(zip(names, formulas, strict=True))


def _columns(
    formula: Formula, sample: Sample, known: Mapping[str, pd.Series]
) -> Mapping[str, pd.Series]:
    """The right side. Equations share most of their terms, so plain ones are evaluated once."""
    factors = formula.factors
    if list(formula.terms) != list(factors) or any(x.categorical for x in factors.values()):
        return dict(formula.regressors(sample).items())
    columns = {INTERCEPT: pd.Series(1.0, sample.frame.index)} if formula.has_intercept else {}
    return columns | {
        name: known[name] if name in known else factor.evaluate(sample.panel).values[sample.keep]
        for name, factor in factors.items()
    }


def _terms(terms: Sequence[str], panel: Panel) -> Formula:
    return Formula(" + ".join(terms), response=False, panel=panel)


def _tight(text: str) -> str:
    return re.sub(r"[\s`]", "", text)


def _term_columns(formula: Formula, term: str) -> frozenset[str]:
    return frozenset().union(*(_current(formula.factors[name]) for name in formula.terms[term]))


def _current(expression: Expression) -> frozenset[str]:
    """The columns that an expression reads in its own year, or in a later one."""
    return frozenset(column for column, back in expression.dates if back <= 0)


def groups_of(sample: Sample) -> tuple[np.ndarray, tuple[str, ...]]:
    if sample.panel.industry is None:
        return np.zeros(len(sample), dtype=np.intp), ("all",)
    codes, found = pd.factorize(sample.frame[sample.panel.industry])
    names = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in found]
    order, groups = pd.factorize(pd.Index(names), sort=True)
    return order[codes], tuple(groups)
