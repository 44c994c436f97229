"""The role of each regressor, and the variable and lag behind it."""

import ast
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...data_prep.errors import FormulaError, OptionError, unknown
from ...data_prep.formulas.expression import Expression
from ...data_prep.formulas.formula import Formula
from ...data_prep.panel import Panel

type Variable = tuple[str, ...]
"""Expressions whose product is a variable. Equal variables have equal text."""


@dataclass(frozen=True)
class Regressor:
    """One column of the design. `log(lag(k, 2))` is the variable `log(k)` at lag 2."""

    name: str
    variable: Variable
    lag: int
    columns: frozenset[str]
    categorical: bool
    exogenous: bool
    state: bool
    input: bool
    """Whether its coefficient counts toward the returns to scale."""
    predetermined: bool = False


def dated(factors: Iterable[Expression]) -> tuple[Variable, int]:
    """A product of factors as a variable and the lag that all its columns share."""
    trees = [_parse(factor.text) for factor in factors]
    lags: list[int] = []
    for tree in trees:
        _shifted(tree, 0, lags)
    common = min(lags, default=0)
    return tuple(sorted(_text(_shifted(tree, -common, [])) for tree in trees)), common


def label(variable: Variable) -> str:
    """A variable's name in messages."""
    return ":".join(variable).replace("`", "")


def quoted(column: str) -> str:
    """A column's name as a formula must spell it."""
    return column if column.isidentifier() else f"`{column}`"


def one_term(option: str, text: object, panel: Panel) -> list[Expression]:
    """The factors of the single term, or the column, that an option names."""
    if not isinstance(text, str):
        raise OptionError(f"{option} takes terms as text, such as 'log(capital)', not {text!r}.")
    formula = Formula(quoted(text) if text in panel.frame else text, response=False)
    if len(formula.terms) != 1:
        raise FormulaError(f"In {option}, {text!r} must be one term. Wrap arithmetic in I().")
    return list(formula.factors.values())


def classify(
    formula: Formula,
    names: Sequence[str],
    panel: Panel,
    exogenous: Sequence[str],
    state: Sequence[str],
    inputs: Sequence[str] | None,
    predetermined: Sequence[str] = (),
) -> list[Regressor]:
    """Describe the design's columns, given the model's lists of terms."""
    outside = _named("exogenous", exogenous, formula, panel)
    fixed = _named("state", state, formula, panel)
    counted = _named("inputs", inputs or (), formula, panel)
    earlier = _named("predetermined", predetermined, formula, panel)
    if both := sorted(earlier & outside):
        raise OptionError(f"{both[0]} is listed as both exogenous and predetermined. Choose one.")
    regressors = []
    for name in names:
        term = _term_of(name, formula)
        factors = [formula.factors[each] for each in formula.terms[term]]
        numeric = [each for each in factors if not each.categorical]
        categorical = len(numeric) < len(factors)
        variable, lag = ((name,), 0) if categorical else dated(factors)
        given = term in outside or not numeric
        regressors.append(
            Regressor(
                name,
                variable,
                lag,
                frozenset(column for each in numeric for column in each.columns),
                categorical,
                exogenous=given,
                state=term in fixed,
                input=term in fixed or not given if inputs is None else term in counted,
                predetermined=term in earlier and not given,
            )
        )
    return regressors


def _named(option: str, entries: Sequence[str], formula: Formula, panel: Panel) -> set[str]:
    """The terms that a list covers: by name, by the variable that they lag, or by column."""
    given = {entry: dated(one_term(option, entry, panel)) for entry in entries}
    used: set[str] = set()

    def listed(factors: list[Expression]) -> bool:
        variable, lag = dated(factors)
        columns = {column for each in factors for column in each.columns}
        whole = {e for e, key in given.items() if key in ((variable, lag), (variable, 0))}
        parts = {e for e, key in given.items() if key in [((quoted(c),), 0) for c in columns]}
        covered = len({given[each] for each in parts}) == len(columns)
        used.update(whole, parts if covered else ())
        return bool(whole) or covered

    found = set()
    for term, names in formula.terms.items():
        factors = [formula.factors[name] for name in names]
        by_factor = [(listed([each]), each.categorical) for each in factors]
        piecewise = all(map(any, by_factor)) and any(named for named, _ in by_factor)
        if listed(factors) or piecewise:
            found.add(term)
    for entry in entries:
        if entry not in used:
            raise OptionError(unknown(f"term in {option}", entry, formula.terms))
    return found


def _term_of(column: str, formula: Formula) -> str:
    # formulaic may code an interaction of categories with columns that leave one of them out.
    for optional in ("", "?"):
        for term, names in formula.terms.items():
            parts = [
                rf"({re.escape(name)}\[.*?\]){optional}"
                if formula.factors[name].categorical
                else f"`?{re.escape(name)}`?"
                for name in names
            ]
            if re.fullmatch(f":{optional}".join(parts), column, re.DOTALL):
                return term
    raise FormulaError(f"Cannot tell which term makes {column}. Build it as a column first.")


def _parse(text: str) -> ast.expr:
    hidden = re.sub(r"`([^`]*)`", lambda match: f"_hex_{match[1].encode().hex()}_", text)
    return ast.parse(hidden.strip(), mode="eval").body


def _text(tree: ast.expr) -> str:
    return re.sub(
        r"_hex_([0-9a-f]*)_", lambda m: quoted(bytes.fromhex(m[1]).decode()), ast.unparse(tree)
    )


def _shifted(node: ast.expr, by: int, lags: list[int]) -> ast.expr:
    """`node` lagged `by` periods, with every lag moved onto its columns and noted in `lags`."""
    match node:
        case ast.Name():
            lags.append(by)
            return ast.Call(ast.Name("lag"), [node, ast.Constant(by)], []) if by else node
        case ast.UnaryOp(operator, operand):
            return ast.UnaryOp(operator, _shifted(operand, by, lags))
        case ast.BinOp(left, operator, right):
            return ast.BinOp(_shifted(left, by, lags), operator, _shifted(right, by, lags))
        case ast.Call(ast.Name("lag" | "lead" | "diff" as function), [inner, *rest]):
            periods = ast.literal_eval(rest[0]) if rest else 1
            earlier = _shifted(inner, by + (-periods if function == "lead" else periods), lags)
            if function != "diff":
                return earlier
            return ast.BinOp(_shifted(inner, by, lags), ast.Sub(), earlier)
        case ast.Call(ast.Name("I"), [inner]):
            return _shifted(inner, by, lags)
        case ast.Call(function, [inner]):
            return ast.Call(function, [_shifted(inner, by, lags)], [])
    return node
