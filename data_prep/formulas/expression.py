"""The arithmetic allowed inside a formula's terms, such as `log(rd / lag(sales, 1))`.

Expressions are walked, never passed to `eval`, so text from a file cannot run code.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import pandas as pd

from ..errors import FormulaError, unknown
from ..panel import MAX_PERIODS, Panel

MAX_LENGTH = 5_000
MAX_DEPTH = 50
_TOO_DEEP = f"A term may nest at most {MAX_DEPTH} levels deep."
_OPERATORS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_ELEMENTWISE = {"log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt, "I": np.positive}
_CALENDAR = ("lag", "lead", "diff")
_FUNCTIONS = (*_ELEMENTWISE, *_CALENDAR, "C", "offset")
_BASE_KEYWORDS = ("base", "reference", "ref")


@dataclass(frozen=True)
class Values:
    """An expression in every row of a panel, with the reason wherever it has no value."""

    values: pd.Series
    reasons: np.ndarray


class Expression:
    """One checked factor of a formula. Names that are not identifiers go in backticks."""

    def __init__(self, text: str, *, offset: bool = False) -> None:
        require_short(text)
        self.text = text
        self.is_outcome = False
        self._quoted: dict[str, str] = {}
        if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_DEPTH:
            raise FormulaError(_TOO_DEEP)
        try:
            self._tree = ast.parse(
                re.sub(r"`([^`]*)`", self._alias, text).strip(), mode="eval"
            ).body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            hint = " A range of lags is several terms: list them one by one." * (":" in text)
            raise FormulaError(f"Cannot read {text!r} as arithmetic on columns.{hint}") from error
        self.categorical = _function(self._tree) == "C"
        self.is_offset = offset and _function(self._tree) == "offset"
        self.base = self._take_base()
        """The level against which a category's others are measured, if one was named."""
        self.columns = tuple(dict.fromkeys(self._check(self._tree, depth=0)))
        self.dates = frozenset(self._dates(self._tree, 0))
        """Each column with how many periods back it is read. A lead counts as negative."""

    def evaluate(self, panel: Panel) -> Values:
        """The expression's value in each row of `panel`."""
        node = self._tree
        if not (isinstance(node, ast.Call) and (self.categorical or self.is_offset)):
            self._refuse_categories(panel)
            return self._evaluate(node, panel)
        if isinstance(inner := node.args[0], ast.Name) and self.categorical:
            return _column(panel.column(self._name(inner)))
        return self._evaluate(inner, panel)

    def _refuse_categories(self, panel: Panel) -> None:
        """A categorical column, or its lag, is not a number unless arithmetic is done on it."""
        node = self._tree
        while isinstance(node, ast.Call) and _function(node) in _CALENDAR:
            node = node.args[0]
        if isinstance(node, ast.Name) and not (self.is_outcome or panel._untidied):
            column = panel.column(name := self._name(node))
            if column.dtype == "category" and column.nunique() > 2:
                raise FormulaError(
                    f"{name} is a categorical column, but {self.text} must be a number here. "
                    f"For dummies in a formula, use C(). If it does hold amounts, write I({name})."
                )

    def _take_base(self) -> str | float | None:
        """Take the base level out of C(), in our spelling or in those of patsy and formulaic."""
        node = self._tree
        if not (isinstance(node, ast.Call) and self.categorical and node.args):
            return None
        given: list[ast.AST] = [*node.args[1:], *node.keywords]
        node.args, node.keywords = node.args[:1], []
        match given:
            case []:
                return None
            case [ast.Call(ast.Name("Treatment") | ast.Attribute(_, "treatment"), one, named)]:
                given = [*one, *named]
        match given:
            case [ast.keyword(name, value)] if name in _BASE_KEYWORDS:
                given = [value]
        match given:
            case [ast.Constant(str(level) | int(level) | float(level))]:
                return level
            case [ast.UnaryOp(ast.USub(), ast.Constant(int(level) | float(level)))]:
                return -level
        raise FormulaError(
            f"In {self.text}: C() takes a column and, optionally, its base level, as in "
            "C(industry, base=28) or C(sector, base='drugs')."
        )

    def _dates(self, node: ast.AST, back: int) -> Iterator[tuple[str, int]]:
        match node:
            case ast.Name():
                yield self._name(node), back
            case ast.Call(ast.Name(function), [argument, *rest]):
                if function in _CALENDAR:
                    yield from self._dates(argument, back + _periods(function, rest))
                if function not in ("lag", "lead"):
                    yield from self._dates(argument, back)
            case _:
                for child in ast.iter_child_nodes(node):
                    yield from self._dates(child, back)

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"_quoted_{len(self._quoted)}_"
        self._quoted[alias] = match[1]
        return alias

    def _name(self, node: ast.Name) -> str:
        return self._quoted.get(node.id, node.id)

    def _show(self, node: ast.expr) -> str:
        return re.sub(r"_quoted_\d+_", lambda m: self._quoted.get(m[0], m[0]), ast.unparse(node))

    def _check(self, node: ast.expr, depth: int) -> Iterator[str]:
        """Refuse whatever is not on the list, and yield the columns."""
        if depth > MAX_DEPTH:
            raise FormulaError(_TOO_DEEP)
        match node:
            case ast.Name():
                yield self._name(node)
            case ast.Constant(value) if type(value) in (int, float) and abs(value) < 1e308:  # type: ignore[arg-type]
                pass
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                yield from self._check(operand, depth + 1)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                yield from self._check(left, depth + 1)
                yield from self._check(right, depth + 1)
            case ast.Call(ast.Name(function), arguments, []):
                self._check_call(function, arguments, depth)
                yield from self._check(arguments[0], depth + 1)
            case _:
                raise FormulaError(
                    f"{self._show(node)!r} is not allowed in a formula. A term may hold columns, "
                    f"numbers, + - * / **, and {', '.join(_FUNCTIONS)} with unnamed arguments. "
                    "Build anything else as a column first."
                )

    def _check_call(self, function: str, arguments: list[ast.expr], depth: int) -> None:
        if function not in _FUNCTIONS:
            raise FormulaError(f"In {self.text}: " + unknown("function", function, _FUNCTIONS))
        if function == "C" and depth:
            raise FormulaError(f"In {self.text}: C() makes categories, so it must be outermost.")
        if function == "offset" and (depth or not self.is_offset):
            raise FormulaError(
                f"In {self.text}: offset() must be a term by itself, on the right side of a "
                "regression's formula."
            )
        match arguments:
            case [_]:
                pass
            case [_, ast.Constant(int(periods))] if function in _CALENDAR and periods >= 0:
                pass
            case _:
                more = " and a whole number of periods" if function in _CALENDAR else ""
                more += " back. For later years, use lead()" * (function == "lag")
                raise FormulaError(f"In {self.text}: {function}() takes one value{more}.")

    def _evaluate(self, node: ast.expr, panel: Panel) -> Values:
        match node:
            case ast.Name():
                return _column(panel.numeric(self._name(node)))
            case ast.Constant(int(value) | float(value)):
                return _column(pd.Series(np.full(len(panel), float(value))))
            case ast.UnaryOp(operator, operand):
                sign = np.negative if isinstance(operator, ast.USub) else np.positive
                return self._apply(node, sign, self._evaluate(operand, panel))
            case ast.BinOp(left, operator, right):
                sides = self._evaluate(left, panel), self._evaluate(right, panel)
                return self._apply(node, _OPERATORS[type(operator)], *sides)
            case ast.Call(ast.Name(function), [argument]) if function in _ELEMENTWISE:
                return self._apply(node, _ELEMENTWISE[function], self._evaluate(argument, panel))
            case ast.Call(ast.Name(function), [argument, *rest]):
                now = self._evaluate(argument, panel)
                values = panel.lag(now.values, _periods(function, rest))
                when = "a later" if function == "lead" else "an earlier"
                reason = f"{self._show(node)} needs {when} year that has no value"
                other = Values(values, _reasons(values.isna(), reason))
                return self._apply(node, np.subtract, now, other) if function == "diff" else other
        raise AssertionError(f"{self.text} was checked, yet cannot be evaluated")

    def _apply(self, node: ast.expr, function: np.ufunc, *inputs: Values) -> Values:
        with np.errstate(all="ignore"):
            values = function(*(each.values.to_numpy() for each in inputs))
        reason = f"{self._show(node)} is not finite"
        if function is np.log:
            reason = (
                f"{self._show(node)} is the log of zero or less (to keep zeros, "
                "put a constant in their place and add a zero dummy, or use log1p)"
            )
        unknown_here = ~np.isfinite(values)
        reasons = _reasons(unknown_here, reason)
        for each in reversed(inputs):
            missing = each.values.isna().to_numpy()
            reasons[missing], unknown_here = each.reasons[missing], unknown_here | missing
        return Values(pd.Series(values).mask(unknown_here), reasons)


def require_short(text: str) -> None:
    """Refuse a formula, or a term given by itself, that is past the limit."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"A formula may have {MAX_LENGTH:,} characters, not {len(text):,}.")


def _function(node: ast.expr) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _periods(function: str, given: list[ast.expr]) -> int:
    """How far back a calendar function reads."""
    periods = ast.literal_eval(given[0]) if given else 1
    return -min(periods, MAX_PERIODS) if function == "lead" else periods


def _reasons(rows: pd.Series | np.ndarray, reason: str) -> np.ndarray:
    return np.array(["", reason], dtype=object)[np.asarray(rows, dtype=np.intp)]


def _column(column: pd.Series) -> Values:
    reasons = _reasons(column.isna(), f"{column.name} is missing")
    if column.dtype.kind == "f":
        infinite = np.isinf(column.to_numpy(float, na_value=np.nan))
        reasons[infinite], column = f"{column.name} is infinite", column.mask(infinite)
    return Values(column, reasons)
