"""Regressors that are computed from the outcomes, such as lags, for many draws at once."""

import ast
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from ...data_prep.errors import OptionError, listing
from ...data_prep.formulas import expression as syntax
from ...data_prep.formulas.expression import Expression
from ...data_prep.panel import Panel

_INVERSES = {"log": np.exp, "log1p": np.expm1, "I": np.positive, "sqrt": np.square}

type Node = tuple[Expression, ast.expr]
"""A part of an expression."""


class Feedback:
    """The outcomes in every row of a panel, from which terms that read them are evaluated.

    Arrays have one more column than the panel has rows. It is blank, so row -1 has no value.
    """

    def __init__(self, panel: Panel, outcomes: Sequence[Expression]) -> None:
        self._panel, self._outcomes = panel, outcomes
        self._sources = [set(each.columns) for each in outcomes]
        self._observed, self._shift = cache(self._evaluate), cache(self._earlier_rows)
        self._state: dict[str, np.ndarray] = {}

    def reset(self, draws: int, unknown: np.ndarray) -> None:
        """Start from the panel's own outcomes, other than in the rows of the mask `unknown`."""
        for node in (node for each in self._outcomes for node in _layers(each)):
            values = np.where(np.append(unknown, True), np.nan, self._observed(node))
            self._state[_text(node)] = np.tile(values, (draws, 1))

    def get(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """All that is known of the outcomes in `rows`, for `restore`."""
        return {name: each[:, rows] for name, each in self._state.items()}

    def restore(self, rows: np.ndarray, earlier: dict[str, np.ndarray], where: np.ndarray) -> None:
        """Put back what `get` gave, in the part of `rows` that the mask `where` marks."""
        for name, each in earlier.items():
            self._state[name][:, rows[where]] = each[:, where]

    def set(self, rows: np.ndarray, outcomes: np.ndarray) -> None:
        """Take `outcomes`, (draw, row, outcome), with what they imply, such as y for log(y)."""
        for expression, values in zip(self._outcomes, np.moveaxis(outcomes, 2, 0), strict=True):
            for node in _layers(expression):
                self._state[_text(node)][:, rows] = values
                match node[1]:
                    case ast.Call(ast.Name("diff"), [inner, *rest]):
                        before = self._shift(syntax._periods("diff", rest))[rows]
                        values = values + self._state[_text((expression, inner))][:, before]
                    case ast.Call(ast.Name(function)) if function in _INVERSES:
                        values = _INVERSES[function](values)

    def term(self, factors: Sequence[Expression], rows: np.ndarray) -> np.ndarray:
        """(draw, row): the product of `factors`."""
        product = np.ones((1, len(rows)))
        for factor in factors:
            if factor.categorical:
                raise self._refusal(factor, "it is a category, or interacts with one")
            product = product * self._value((factor, factor._tree), rows)
        return product

    def _value(self, node: Node, rows: np.ndarray) -> np.ndarray:
        expression, tree = node
        if _text(node) in self._state:
            return self._state[_text(node)][:, rows]
        if not self._reads(node):
            return self._observed(node)[rows]

        def value(part: ast.expr, at: np.ndarray = rows) -> np.ndarray:
            return self._value((expression, part), at)

        match tree:
            case ast.UnaryOp(operator, operand):
                return value(operand) * (-1 if isinstance(operator, ast.USub) else 1)
            case ast.BinOp(a, operator, b) if any(self._reads((expression, x)) for x in (a, b)):
                return syntax._OPERATORS[type(operator)](value(a), value(b))
            case ast.Call(ast.Name("lead")):
                raise self._refusal(expression, "it needs a later year's outcome")
            case ast.Call(ast.Name("lag" | "diff" as function), [inner, *rest]):
                before = value(inner, self._shift(syntax._periods(function, rest))[rows])
                return before if function == "lag" else value(inner) - before
            case ast.Call(ast.Name(function), [inner]):
                return syntax._ELEMENTWISE[function](value(inner))
        raise self._refusal(expression, "the left sides do not determine it")

    def _reads(self, node: Node) -> bool:
        columns = set(node[0]._check(node[1], depth=0))
        return any(each <= columns for each in self._sources)

    def _evaluate(self, node: Node) -> np.ndarray:
        return np.append(node[0]._evaluate(node[1], self._panel).values.to_numpy(float), np.nan)

    def _earlier_rows(self, periods: int) -> np.ndarray:
        ids = self._panel.frame[[self._panel.firm, self._panel.year]]
        keys = ids.set_index(list(ids)).index
        earlier = ids.assign(
            **{self._panel.year: lambda x: x.iloc[:, 1] - periods * self._panel.step}
        )
        return np.append(keys.get_indexer(earlier.set_index(list(ids)).index), -1)

    def _refusal(self, factor: Expression, why: str) -> OptionError:
        return OptionError(
            f"{factor.text} depends on the outcomes, but cannot be worked out from them, since "
            f"{why}. Write it in terms of {listing(each.text for each in self._outcomes)}."
        )


def _layers(expression: Expression) -> Iterator[Node]:
    """An outcome, and what lies inside it as far as that can be undone."""
    tree = expression._tree
    yield expression, tree
    while isinstance(tree, ast.Call) and syntax._function(tree) in ("diff", *_INVERSES):
        tree = tree.args[0]
        yield expression, tree


def _text(node: Node) -> str:
    return node[0]._show(node[1])
