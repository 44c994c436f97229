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

from ..errors import FormulaError, listing
from ..panel import Panel
from ..sample import Sample
from .categories import levels_of, with_levels
from .collinearity import require_independent
from .expression import MAX_DEPTH, Expression, require_short
from .shorthand import written_out

__all__ = ["INTERCEPT", "Formula", "require_independent"]

MAX_TERMS = 5_000
MAX_COLUMNS = 5_000
INTERCEPT = "Intercept"


class Formula:
    """A formula `y ~ terms`, or bare terms where `response=False`.

    A model that adds `offset(sample)` to its index says so with `offsets=True`; for any other,
    an offset is an error. Given a `panel`, its categorical columns need no C().
    """

    def __init__(
        self, text: str, *, response: bool = True, offsets: bool = False, panel: Panel | None = None
    ) -> None:
        dtypes = {} if panel is None or panel._untidied else panel.frame.dtypes.to_dict()
        categories = [name for name, x in dtypes.items() if isinstance(x, pd.CategoricalDtype)]
        left, right = _parse(text, response, categories)
        self.text = text
        self.has_intercept = any(_is_intercept(term) for term in right)
        self.offsets = {
            str(term): Expression(term.factors[0].expr, offset=True)
            for term in right
            if _is_offset(term)
        }
        if self.offsets and not offsets:
            raise FormulaError(
                f"This model cannot use {listing(self.offsets)}. To hold a coefficient at one in a "
                "linear equation, subtract the term on the left side, as in I(y - x) ~ z. "
                "PanelRegression and LatentFactorPoisson take offsets."
            )
        self._terms = [term for term in right if not (_is_intercept(term) or _is_offset(term))]
        self.left = _expression(left) if left else None
        if self.left:
            self.left.is_outcome = True
        self.factors = {
            factor.expr: _expression(factor) for term in self._terms for factor in term.factors
        }
        self.response_name = left.expr if left else ""
        if self.left and (self.left.categorical or self.response_name in self.factors):
            raise FormulaError(f"In {text!r}, the left side must be a number used only there.")
        self.terms = {str(term): tuple(f.expr for f in term.factors) for term in self._terms}
        """Each term's factors, by the term's name."""

    @property
    def columns(self) -> list[str]:
        """The panel's columns that the right side reads."""
        parts = [*self.factors.values(), *self.offsets.values()]
        return list(dict.fromkeys(name for each in parts for name in each.columns))

    def complete(self, sample: Sample, *, response: bool = True) -> Sample:
        """Leave out the rows where any part of the formula has no value, each for its reason.

        For prediction, `response=False` does not ask for the left side.
        """
        parts = [self.left if response else None, *self.factors.values(), *self.offsets.values()]
        for expression in filter(None, parts):
            found = expression.evaluate(sample.panel)
            for reason in sorted(set(found.reasons[found.values.isna()])):
                sample = sample.drop(found.reasons == reason, reason)
        return sample

    def offset(self, sample: Sample) -> np.ndarray:
        """(row,): the sum of the offsets in the sample's rows, or zeros."""
        values = (each.evaluate(sample.panel).values[sample.keep] for each in self.offsets.values())
        return sum((each.to_numpy() for each in values), np.zeros(len(sample)))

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
        intercept column, and each category loses its first level all the same.
        With `like`, a sample that was fitted, categories have its levels and so its columns.
        """
        data = pd.DataFrame(index=sample.frame.index)
        for name, expression in self.factors.items():
            values = expression.evaluate(sample.panel).values[sample.keep]
            if expression.categorical and like is not None:
                fitted = expression.evaluate(like.panel).values[like.keep]
                values = with_levels(values, levels_of(fitted, expression), name, sample)
            elif expression.categorical:
                values = with_levels(values, levels_of(values, expression), name, sample)
            data[name] = values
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


def _parse(text: str, response: bool, categories: list[str]) -> tuple[Factor | None, list[Term]]:
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text, such as 'patents ~ log(rd)', not {text!r}.")
    require_short(text)
    try:
        full = written_out(text, categories)
        nodes = _operations(DefaultFormulaParser().get_ast(full))
        size = _size(nodes)
        parsed = formulaic.Formula(full) if size <= MAX_TERMS else None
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


def _is_offset(term: Term) -> bool:
    first, *others = term.factors
    is_call = first.eval_method is Factor.EvalMethod.PYTHON
    return is_call and not others and first.expr.startswith("offset(")


def _expression(factor: Factor) -> Expression:
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        raise FormulaError(f"{factor.expr} is not a column. For arithmetic, wrap the term in I().")
    is_name = factor.eval_method is Factor.EvalMethod.LOOKUP
    return Expression(f"`{factor.expr}`" if is_name else factor.expr)
