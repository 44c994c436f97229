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
from ..panel import Panel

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
_CALENDAR = ("lag", "diff")
_FUNCTIONS = (*_ELEMENTWISE, *_CALENDAR, "C")


@dataclass(frozen=True)
class Values:
    """An expression in every row of a panel, with the reason wherever it has no value."""

    values: pd.Series
    reasons: np.ndarray


class Expression:
    """One checked factor of a formula. Names that are not identifiers go in backticks."""

    def __init__(self, text: str) -> None:
        require_short(text)
        self.text = text
        self._quoted: dict[str, str] = {}
        if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_DEPTH:
            raise FormulaError(_TOO_DEEP)
        try:
            self._tree = ast.parse(
                re.sub(r"`([^`]*)`", self._alias, text).strip(), mode="eval"
            ).body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise FormulaError(f"Cannot read {text!r} as arithmetic on columns.") from error
        self.columns = tuple(dict.fromkeys(self._check(self._tree, depth=0)))
        self.categorical = _function(self._tree) == "C"

    def evaluate(self, panel: Panel) -> Values:
        """The expression's value in each row of `panel`."""
        node = self._tree
        if not (isinstance(node, ast.Call) and self.categorical):
            return self._evaluate(node, panel)
        if isinstance(inner := node.args[0], ast.Name):
            return _column(panel.column(self._name(inner)))
        return self._evaluate(inner, panel)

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
        match arguments:
            case [_]:
                pass
            case [_, ast.Constant(int(periods))] if function in _CALENDAR and periods >= 0:
                pass
            case _:
                more = " and a whole number of periods back" if function in _CALENDAR else ""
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
                values = panel.lag(now.values, ast.literal_eval(rest[0]) if rest else 1)
                reason = f"{self._show(node)} needs an earlier year that has no value"
                earlier = Values(values, np.where(values.isna(), reason, "").astype(object))
                return (
                    earlier if function == "lag" else self._apply(node, np.subtract, now, earlier)
                )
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
        reasons = np.where(np.isfinite(values), "", reason).astype(object)
        for each in reversed(inputs):
            reasons = np.where(each.reasons != "", each.reasons, reasons)
        return Values(pd.Series(values).where(reasons == ""), reasons)


def require_short(text: str) -> None:
    """Refuse a formula, or a term given by itself, that is past the limit."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"A formula may have {MAX_LENGTH:,} characters, not {len(text):,}.")


def _function(node: ast.expr) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _column(column: pd.Series) -> Values:
    reasons = np.where(column.isna(), f"{column.name} is missing", "").astype(object)
    if column.dtype.kind == "f":
        reasons[np.isinf(column.to_numpy(float, na_value=np.nan))] = f"{column.name} is infinite"
    return Values(column.where(reasons == ""), reasons)
