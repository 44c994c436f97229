"""Checked formulas: from `patents ~ log(rd) + C(industry)` to columns of numbers.

formulaic parses the terms and codes the categories. It evaluates nothing: each factor is
computed by `Expression` and handed over as data.
"""

import math

import formulaic
import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from ..errors import DataError, FormulaError, listing
from ..sample import Sample
from .expression import MAX_DEPTH, Expression, require_short

MAX_TERMS = 5_000
MAX_COLUMNS = 5_000
INTERCEPT = "Intercept"


class Formula:
    """A formula `y ~ terms`, or bare terms where `response=False`."""

    def __init__(self, text: str, *, response: bool = True) -> None:
        left, right = _parse(text, response)
        self.text = text
        self.has_intercept = any(_is_intercept(term) for term in right)
        self._terms = [term for term in right if not _is_intercept(term)]
        self.left = _expression(left) if left else None
        self.factors = {
            factor.expr: _expression(factor) for term in self._terms for factor in term.factors
        }
        self.response_name = left.expr if left else ""
        if self.left and (self.left.categorical or self.response_name in self.factors):
            raise FormulaError(f"In {text!r}, the left side must be a number used only there.")
        self.terms = {str(term): tuple(f.expr for f in term.factors) for term in self._terms}
        """Each term's factors, by the term's name."""

    def complete(self, sample: Sample) -> Sample:
        """Leave out the rows where any part of the formula has no value, each for its reason."""
        for expression in filter(None, [self.left, *self.factors.values()]):
            reasons = expression.evaluate(sample.panel).reasons
            for reason in sorted(set(reasons) - {""}):
                sample = sample.drop(reasons == reason, reason)
        return sample

    def response(self, sample: Sample) -> pd.Series:
        """The left side in the sample's rows."""
        if self.left is None:
            raise FormulaError(f"{self.text!r} has no left side.")
        return self.left.evaluate(sample.panel).values[sample.keep].rename(self.response_name)

    def regressors(
        self, sample: Sample, *, absorbed: bool = False, like: Sample | None = None
    ) -> pd.DataFrame:
        """The right side in the sample's rows, a column per coefficient.

        With `absorbed`, the model has its own intercept or fixed effects: there is no
        intercept column, and each category loses its first level all the same. With `like`,
        the categories are that sample's, so the columns are too.
        """
        data = pd.DataFrame(index=sample.frame.index)
        for name, expression in self.factors.items():
            values = expression.evaluate(sample.panel).values[sample.keep]
            data[name] = _categories(values) if expression.categorical else values
            if like is not None and expression.categorical:
                known = _categories(expression.evaluate(like.panel).values[like.keep])
                data[name] = data[name].cat.set_categories(known.cat.categories)
        self._require_narrow(data)
        terms = [
            Term([Factor(factor.expr, eval_method="lookup") for factor in term.factors])
            for term in self._terms
        ]
        if absorbed or self.has_intercept:
            terms.insert(0, Term([Factor("1", eval_method="literal")]))
        matrix = SimpleFormula(terms).get_model_matrix(data, context={}, na_action="ignore")
        columns = pd.DataFrame(np.asarray(matrix, float), data.index, list(matrix.columns))
        return columns.iloc[:, 1:] if absorbed else columns

    def _require_narrow(self, data: pd.DataFrame) -> None:
        """Refuse categories that would make a huge matrix, before it is made."""
        levels = {name: data[name].nunique() for name, x in self.factors.items() if x.categorical}
        widths = {
            term: math.prod(levels.get(name, 1) for name in factors)
            for term, factors in self.terms.items()
        }
        if (total := sum(widths.values())) > MAX_COLUMNS:
            widest = max(widths, key=widths.__getitem__)
            raise FormulaError(
                f"The terms make {total:,} columns, {widths[widest]:,} of them for {widest}; the "
                f"limit is {MAX_COLUMNS:,}. Use coarser categories, or drop C() around a number."
            )


def require_independent(columns: pd.DataFrame, raw: pd.DataFrame, absorbed_by: str) -> None:
    """Refuse regressors that do not vary, or that others determine, and name them.

    `columns` are the `raw` regressors after removing the effects that `absorbed_by` describes.
    """
    size = np.linalg.norm(columns, axis=0)
    flat = size <= 1e-9 * np.linalg.norm(raw, axis=0)
    if flat.any():
        raise DataError(
            f"No variation is left in {listing(columns.columns[flat])} after {absorbed_by}, "
            "so no coefficient can be estimated. Remove it from the formula."
        )
    triangle = np.zeros((len(size), len(size)))
    triangle[: len(columns)] = np.linalg.qr(columns.to_numpy() / size, mode="r")
    for last in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-8)[:1]:
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = columns.columns[:last][np.abs(weights) > 1e-6]
        raise DataError(
            f"{columns.columns[last]} is collinear with {listing(others)} after {absorbed_by}. "
            "Remove one of them from the formula."
        )


def _parse(text: str, response: bool) -> tuple[Factor | None, list[Term]]:
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text, such as 'patents ~ log(rd)', not {text!r}.")
    require_short(text)
    try:
        nodes = _operations(DefaultFormulaParser().get_ast(text))
        size = _size(nodes)
        parsed = formulaic.Formula(text) if size <= MAX_TERMS else None
    except Exception as error:  # formulaic lets Python's own syntax errors through.
        cause = str(error).partition("\n")[0]
        if isinstance(error, RecursionError | MemoryError) or "too many nested" in cause:
            cause = f"it nests too deeply. A term may nest at most {MAX_DEPTH} levels deep."
        raise FormulaError(f"Cannot parse the formula {text!r:.200}: {cause}") from error
    if parsed is None:
        raise FormulaError(f"A formula may expand to at most {MAX_TERMS:,} terms.")
    if not response:
        if not isinstance(parsed, SimpleFormula):
            raise FormulaError(f"{text!r} must be terms only, without '~' or '|'.")
        _refuse_arithmetic(text, nodes, list(parsed))
        return None, list(parsed)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise FormulaError(f"{text!r} must read 'outcome ~ terms', with one '~' and no '|'.")
    if len(left) != 1 or isinstance(next(iter(nodes[0].args)), ASTNode):
        raise FormulaError(f"{text!r} must have one outcome. For arithmetic, wrap it in I().")
    _refuse_arithmetic(text, nodes, [*left, *right])
    return left[0].factors[0], list(right)


def _operations(root: object) -> list[ASTNode]:
    """A parsed formula's operators, parents first. A long sum is too deep a tree for recursion."""
    nodes = [root] if isinstance(root, ASTNode) else []
    for node in nodes:
        nodes.extend(each for each in node.args if isinstance(each, ASTNode))
    return nodes


def _refuse_arithmetic(text: str, nodes: list[ASTNode], terms: list[Term]) -> None:
    """Operators act on sets of terms, so `x**2` is `x` and `x - z` is `x`, without a word."""
    used = {factor.expr for term in terms for factor in term.factors}
    for node in nodes:
        symbol, arguments = node.operator.symbol, list(node.args)
        tokens = (each for each in arguments if not isinstance(each, ASTNode))
        words = [each.token for each in tokens if each.kind is not each.Kind.VALUE]
        if (
            symbol == "/"
            or (symbol in ("**", "^") and not isinstance(arguments[0], ASTNode))
            or (symbol in (":", "*") and len(words) == 2 and words[0] == words[1])
            or not used.issuperset(words)
        ):
            symbol = symbol if used.issuperset(words) else "-"
            raise FormulaError(
                f"In {text!r:.200}, '{symbol}' combines terms and does no arithmetic. For "
                "arithmetic, wrap it in I(), as in I(log(rd)**2) or I(rd / sales)."
            )


def _size(nodes: list[ASTNode]) -> float:
    """An upper bound on the work of expanding a parsed formula, found without expanding it."""
    sizes: dict[int, float] = {}
    for node in reversed(nodes):
        sizes[id(node)] = _combined(node, [sizes.get(id(each), 1) for each in node.args])
    return sizes[id(nodes[0])] if nodes else 1


def _combined(node: ASTNode, sizes: list[float]) -> float:
    match node.operator.symbol:
        case "**" | "^":
            power = float(str(list(node.args)[1]))
            size = max(sizes[0] ** min(power, 20), power)
        case ":":
            size = math.prod(sizes)
        case "*":
            size = math.prod(sizes) + sum(sizes)
        case _:
            size = sum(sizes)
    return min(size, MAX_TERMS + 1)


def _is_intercept(term: Term) -> bool:
    return str(term) == "1"


def _expression(factor: Factor) -> Expression:
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        raise FormulaError(f"{factor.expr} is not a column. For arithmetic, wrap the term in I().")
    is_name = factor.eval_method is Factor.EvalMethod.LOOKUP
    return Expression(f"`{factor.expr}`" if is_name else factor.expr)


def _categories(values: pd.Series) -> pd.Series:
    if values.dtype.kind == "f" and (values % 1 == 0).all():
        values = values.astype("int64")
    return values.astype("category").cat.remove_unused_categories()
