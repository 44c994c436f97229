"""Arithmetic on a fit's parameters, such as `beta[a] / (1 - kappa1)`.

Expressions are walked, never passed to `eval`, so they cannot run code.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...data_prep.errors import FormulaError, OptionError, unknown
from ...data_prep.formulas.expression import require_short

_OPERATORS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_ALLOWED = "It may hold the summary's labels, numbers, + - * / **, log, exp and sqrt."


class Combination:
    """A checked function of parameters."""

    def __init__(self, text: str, source: str, labels: Sequence[str]) -> None:
        """`source` is `text` with `_0`, `_1` and so on for `labels`. Use `read` to make one."""
        self.text = text
        try:
            self._tree = ast.parse(source.strip(), mode="eval").body
            used = {int(x.id[1:]) for x in ast.walk(self._tree) if _is_label(x)}  # type: ignore[attr-defined]
            self._labels, self.labels = labels, [labels[at] for at in sorted(used)]
            self(dict.fromkeys(self.labels, np.ones(1)))
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            raise FormulaError(f"Cannot read {text!r} as arithmetic. {_ALLOWED}") from error
        if not self.labels:
            raise FormulaError(f"{text!r} names no parameter.")

    def __call__(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its value, given an array for each of its `labels`."""
        with np.errstate(all="ignore"):
            return self._walk(self._tree, values)

    def _walk(self, node: ast.expr, values: Mapping[str, np.ndarray]) -> Any:
        match node:
            case ast.Name(name) if _is_label(node):
                return values[self._labels[int(name[1:])]]
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return (-1 if isinstance(sign, ast.USub) else 1) * self._walk(operand, values)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](*(self._walk(x, values) for x in (left, right)))
            case ast.Call(ast.Name(function), [argument], []) if function in _FUNCTIONS:
                return _FUNCTIONS[function](self._walk(argument, values))
        raise SyntaxError


def read(text: str, known: Sequence[str]) -> Combination:
    """One expression in the `known` labels."""
    return Combination(text, *_substituted(text, known))


def read_restrictions(text: str, known: Sequence[str]) -> list[Combination]:
    """What is zero if `text` holds. Commas or semicolons separate equations; `a = b = 0` is two."""
    source, labels = _substituted(text, known)
    found = []
    for equation in re.split("[,;]", source):
        first, *others = re.split("==?", equation)
        found += [Combination(text, f"({first}) - ({other})", labels) for other in others or ["0"]]
    return found


def _is_label(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id not in _FUNCTIONS


def _substituted(text: str, known: Sequence[str]) -> tuple[str, list[str]]:
    """`text` with a plain name for each label, whatever its spaces, and those labels."""
    if not isinstance(text, str):
        raise OptionError(f"An expression is text, such as 'beta[a] + beta[b]', not {text!r:.60}.")
    require_short(text)
    spelt = {"".join(label.split()): label for label in known} | {x: x for x in known}
    source, at = "", 0
    labels: list[str] = []
    while name := _NAME.search(text, at):
        end = _end_of_brackets(text, name.end())
        written, source, at = text[name.start() : end], source + text[at : name.start()], end
        if written in _FUNCTIONS and text[end:].lstrip().startswith("("):
            source += written
        elif label := spelt.get(written) or spelt.get("".join(written.split())):
            source += f"_{len(labels)}"
            labels.append(label)
        else:
            raise OptionError(unknown("parameter", written, known))
    return (source + text[at:]).replace("^", "**"), labels


def _end_of_brackets(text: str, start: int) -> int:
    """Where the brackets that open at `start` close, or `start` if none do."""
    depth = 0
    for at in range(start, len(text)):
        depth += (text[at] == "[") - (text[at] == "]")
        if not depth:
            return at + (at > start)
    return len(text)
