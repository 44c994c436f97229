"""Specifications as columns: the table of a paper's results."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ...data_prep.errors import (
    FormulaError,
    OptionError,
    require_choice,
    require_count,
    require_level,
    unknown,
)
from ...data_prep.formulas.shorthand import each_lag
from ...inference.result import Fit
from ...inference.system.specification import specification_tests
from ...inference.uncertainty import honesty
from ...inference.uncertainty.expressions import read
from ...models.base import Model
from ...models.cautions import Caution
from ...models.custom import Detached, WithGraph, origin
from ...models.system.model import RandomCoefficientSystem
from .layout import Row, Table

_STARS = (0.90, 0.95, 0.99)
_STATISTICS = {
    "r2": "R-squared",
    "r2_adjusted": "Adjusted R-squared",
    "r2_within": "Within R-squared",
    "loglik": "Log-likelihood",
    "log_marginal_likelihood": "Log marginal likelihood",
    "n_instruments": "Instruments",
    "first_stage_f": "First-stage F",
    "criterion": "Criterion",
    "j": "Overidentification J",
    "p_j": "Its p-value",
    "ar1": "AR(1) test",
    "ar2": "AR(2) test",
}


def table(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = False,
    *,
    beneath: str = "errors",
    level: float = 0.95,
    by_equation: bool = False,
    combine: Mapping[str, str] | None = None,
) -> Table:
    """A table with a column for each fit, of any model and either school.

    A regressor has one row across all the columns. Rows at the foot give each fit's outcome,
    method, effects, kind of error, sample and tests.

    Parameters
    ----------
    fits
        A list, whose columns are numbered, or a mapping from headings to fits.
    labels
        Readable names for terms, parameters and outcomes, such as `{"log(rd)": "Log R&D"}`.
        One mapping may serve many tables, so a name that is not needed is no error.
    keep
        The rows to show, in order: terms, labels such as `"beta[log(rd)]"`, or whole variables.
        A range such as `"lag(log(rd), 0:2)"` stands for each of its lags.
    digits
        Decimal places. A row whose errors would round to zero gets more.
    stars
        Whether to mark the coefficients whose 90%, 95% and 99% intervals exclude zero.
    beneath
        What stands under each estimate: `"errors"`, `"intervals"` or `"t"`, its ratio to its error.
    level
        The probability of those intervals.
    by_equation
        Whether each equation of a `RandomCoefficientSystem` gets a column of its own.
    combine
        More rows, by name, each with an expression as for `Fit.combine`, such as a sum of lags.

    Returns
    -------
    Table
        It prints, and has `to_latex`, `to_html`, `to_markdown` and `to_docx`.

    Examples
    --------
    >>> model = ib.PanelRegression(example_panel(), "log(sales) ~ log(capital) | firm + year")
    >>> results = ib.table([ib.fit(model, "ml")], labels={"log(capital)": "Capital"}, stars=True)
    >>> "Capital &" in results.to_latex()
    True
    """
    require_count("digits", digits)
    require_choice("stars", stars, (True, False))
    require_choice("beneath", beneath, ("errors", "intervals", "t"))
    require_choice("by_equation", by_equation, (True, False))
    require_level(level)
    named = _named(fits)
    wanted = None if keep is None else [keep] if isinstance(keep, str) else list(keep)
    wanted = wanted and [each for name in wanted for each in each_lag(name)]
    sums = dict(combine or {})
    parts = {name: _column(fit, wanted, level, stars, sums) for name, fit in named.items()}
    for row, expression in sums.items():
        if not any(row in part.index for part in parts.values()):
            next(iter(named.values())).combine(expression)  # This says what is wrong with it.
    wanted = wanted and [*wanted, *sums]
    names = {_key(old): str(new) for old, new in (labels or {}).items()}
    equations: dict[str, str] = {}
    if by_equation:
        named, parts, equations = _by_equation(named, parts, names)
    parts = _told_apart(parts, named)
    frame = pd.concat(parts, axis=1).reindex(_rows(parts, wanted))
    _warn_of_slips(names, [x for part in parts.values() for x in part.index], frame.index)
    body = [
        x
        for term in frame.index
        for x in _lines(
            names.get(_key(term), term), frame.loc[term].unstack(sort=False), digits, beneath
        )
    ]
    narrow = any("jk_se" in part for part in parts.values())
    notes = _notes(list(named.values()), beneath, level, narrow, stars)
    foot = _foot(list(named.values()), [equations.get(x) for x in named], names, digits)
    return Table(frame, list(named), body, foot, notes)


def _named(fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Fit]:
    given = [fits] if isinstance(fits, Fit) else fits
    if isinstance(given, list | tuple):
        given = {f"({at})": fit for at, fit in enumerate(given, start=1)}
    if not (
        isinstance(given, Mapping) and given and all(isinstance(x, Fit) for x in given.values())
    ):
        raise OptionError("table takes a list of fits, or a mapping from headings to fits.")
    return {str(name): fit for name, fit in given.items()}


def _term(label: str) -> str:
    return label[5:-1] if label.startswith("beta[") and not label[5:-1].isdigit() else label


def _key(name: str) -> str:
    return "".join(_term(str(name)).split())


def _warn_of_slips(names: Mapping[str, str], rows: Sequence[str], shown: Iterable[str]) -> None:
    """Of a label that no fit has a row for, but that is nearly the name of a row without one."""
    bare = {_key(row): row for row in shown if _key(row) not in names}
    for name in sorted(names.keys() - set(map(_key, rows))):
        if near := get_close_matches(name, bare, n=1, cutoff=0.85):
            text = f"labels has {name!r}, which is not a row. Did you mean {bare[near[0]]!r}?"
            warnings.warn(Caution(text, "labels"), stacklevel=3)


def _column(
    fit: Fit, wanted: Sequence[str] | None, level: float, stars: bool, sums: Mapping[str, str]
) -> pd.DataFrame:
    asked = (name.partition("[")[0] for name in wanted or ())
    names = list(dict.fromkeys([*fit.parameters, *(x for x in asked if x in fit.variables)]))
    own, narrow = {}, False
    for row, expression in sums.items():
        with suppress(OptionError, FormulaError):  # This fit lacks one of its parameters.
            narrow |= bool(honesty.narrow_combinations(fit, [read(expression, fit._labels)]))
            own[row] = expression

    def summary(level: float, errors: str | None) -> pd.DataFrame:
        rows = [fit.summary(level, names, errors=errors)]
        for row, text in own.items():
            rows.append(fit.combine(text, level=level, errors=errors).set_axis([row]))
        return pd.concat(rows)[["estimate", "se", "lower", "upper"]]

    plain = "standard" if fit.bayesian else None
    part = summary(level, plain)
    variable = ["beta" if x in own else x.partition("[")[0] for x in part.index]
    honest = honesty.beside(fit, level, part.index)
    if narrow or (own and honest is not None):
        honest = summary(level, "jackknife")
    if honest is not None:
        part = part.join(honest[["se", "lower", "upper"]].add_prefix("jk_"))
    if stars:
        # Where the posterior is too narrow, its own intervals would award stars too freely.
        tables = (summary(each, plain if honest is None else "jackknife") for each in _STARS)
        count = sum((each["lower"] > 0) * 1 + (each["upper"] < 0) for each in tables)
        part["stars"] = count * np.array([_may_be_negative(fit.model, x) for x in variable])
    part.attrs = {"variable": dict(zip(map(_term, part.index), variable, strict=True))}
    return part.rename(index=_term)


def _may_be_negative(model: Model, variable: str) -> bool:
    """Only then does it say something that an interval excludes zero."""
    library = origin(model) or model
    if variable == "beta":
        return True
    if variable in library.priors:
        return not np.all(library.priors[variable].scipy().support()[0] >= 0)
    if variable in library.parameters or model is library:
        return True
    # A user's own variable. PyMC transforms those that are bounded.
    graph = model.graph if isinstance(model, WithGraph) else None
    return graph is not None and graph.rvs_to_transforms.get(graph[variable]) is None


def _by_equation(
    fits: Mapping[str, Fit], parts: Mapping[str, pd.DataFrame], names: Mapping[str, str]
) -> tuple[dict[str, Fit], dict[str, pd.DataFrame], dict[str, str]]:
    """Each column's fit, rows and equation, with the columns of one equation side by side."""
    stated = {}
    for name, fit in fits.items():
        if not isinstance(fit.model, RandomCoefficientSystem):
            raise OptionError(f"by_equation needs fits of a system, but {name} is {fit.title}.")
        stated[name] = fit.model.system
    columns, split, equations = {}, {}, {}
    for equation in dict.fromkeys(x for system in stated.values() for x in system.equations):
        for name, system in stated.items():
            if equation not in system.equations:
                continue
            own = system.members[system.equations.index(equation)]
            terms = dict(zip(system.labels[own], system.terms[own], strict=True))
            part = parts[name][parts[name].index.isin(terms)].rename(index=terms)
            part.attrs = {"variable": dict.fromkeys(part.index, "beta")}
            heading = names.get(_key(equation), equation) + f": {name}" * (len(fits) > 1)
            columns[heading], split[heading], equations[heading] = fits[name], part, equation
    return columns, split, equations


def _told_apart(
    parts: Mapping[str, pd.DataFrame], fits: Mapping[str, Fit]
) -> dict[str, pd.DataFrame]:
    """Only regressors mean the same in every model. Another shared name gets its model's."""
    kinds = {name: type(origin(fit.model) or fit.model).__name__ for name, fit in fits.items()}
    result = {}
    for name, part in parts.items():
        theirs = {
            row
            for other, each in parts.items()
            if kinds[other] != kinds[name]
            for row in each.index
        }
        variables = part.attrs["variable"]
        new = {
            x: f"{x} ({kinds[name]})" if x in theirs and whole != "beta" else x
            for x, whole in variables.items()
        }
        result[name] = part.rename(index=new)
        result[name].attrs = {"variable": {new[x]: whole for x, whole in variables.items()}}
    return result


def _rows(parts: Mapping[str, pd.DataFrame], wanted: Sequence[str] | None) -> list[str]:
    variables = {k: v for part in parts.values() for k, v in part.attrs["variable"].items()}
    if wanted is None:
        order = list(dict.fromkeys(variables.values()))

        def place(row: str) -> tuple[bool, int, int]:
            if lag := re.fullmatch(r"\w+\[(\d+)\]", row):
                return True, order.index(variables[row]), int(lag[1])
            return variables[row] != "beta", order.index(variables[row]), row == "Intercept"

        return sorted(variables, key=place)
    rows: list[str] = []
    for name in wanted:
        if not (own := [x for x, whole in variables.items() if _key(name) in (_key(x), whole)]):
            raise OptionError(unknown("row", name, variables))
        rows += own
    return list(dict.fromkeys(rows))


def _lines(name: str, cells: pd.DataFrame, digits: int, beneath: str) -> list[Row]:
    """One parameter's rows, from a frame with a row for each fit."""
    sizes = cells["se"][cells["se"] > 1e-12]
    if len(sizes) and sizes.min() < 0.5 * 10.0**-digits:
        digits = 1 - int(np.floor(np.log10(sizes.min())))

    def line(pattern: str, *keys: str) -> list[str]:
        rows = cells.reindex(columns=keys).to_numpy(float)
        return [
            pattern.format(*(f"{x:z.{digits}f}" for x in row)) if np.isfinite(row).all() else ""
            for row in rows
        ]

    marks = cells.reindex(columns=["stars"])["stars"].fillna(0)
    top = [
        text + "*" * int(count) for text, count in zip(line("{}", "estimate"), marks, strict=True)
    ]
    if beneath == "errors":
        below = line("({})", "se"), line("{{{}}}", "jk_se")
    elif beneath == "t":
        errors = cells.reindex(columns=["se", "jk_se"]).where(lambda each: each > 0)
        ratios = errors.rdiv(cells["estimate"], axis=0)
        cells, digits = ratios, 2
        below = line("({})", "se"), line("{{{}}}", "jk_se")
    else:
        below = line("[{}, {}]", "lower", "upper"), line("{{{}, {}}}", "jk_lower", "jk_upper")
    return [(name, top), *(("", each) for each in below if any(each))]


def _foot(
    fits: Sequence[Fit], equations: Sequence[str | None], names: Mapping[str, str], digits: int
) -> list[Row]:
    def outcome(fit: Any, equation: str | None) -> str:
        model: Any = origin(fit.model) or fit.model
        if isinstance(model, Detached):
            return ""
        formula = model.options.get("formula")
        if equation:
            formula = model.specification.formulas[equation].text
        found = [formula.partition("~")[0].strip()] if formula else model.roles.outcomes
        return ", ".join(names.get(_key(each), each) for each in found)

    def method(fit: Fit) -> str:
        family = fit.model.options.get("family")
        # Most classical methods ignore Student-t shocks, and the others list them as effects.
        ignored = family in (None, "normal") or (family == "student" and not fit.bayesian)
        return fit.method + f", {family}" * (not ignored)

    rows = {
        "Outcome": list(map(outcome, fits, equations)),
        "Method": [method(fit) for fit in fits],
        "Effects": [fit.effects for fit in fits],
        "Errors": [fit.errors for fit in fits],
        "Observations": [f"{fit.statistics['n_obs']:,}" for fit in fits],
        "Firms": [f"{fit.statistics['n_firms']:,}" for fit in fits],
        "Held fixed": [", ".join(fit.settings.get("fixed") or ()) for fit in fits],
    }
    figures = list(map(_statistics, fits, equations))
    for key in dict.fromkeys(key for each in figures for key in each):
        kind, _, term = key.removesuffix("]").partition("[")
        if kind in _STATISTICS:
            title = _STATISTICS[kind] + f", {names.get(_key(term), term)}" * bool(term)
            values = (each.get(key, np.nan) for each in figures)
            rows[title] = [
                ""
                if np.isnan(x)
                else f"{x:,}"
                if isinstance(x, int)
                else f"{x:z,.{1 if abs(x) >= 100 else digits}f}"
                for x in values
            ]
    if not all(fit.converged for fit in fits):
        rows["Converged"] = ["yes" if fit.converged else "NO" for fit in fits]
    return [(name, cells) for name, cells in rows.items() if any(cells)]


def _statistics(fit: Fit, equation: str | None) -> Mapping[str, float]:
    """A fit's statistics, or those of one of its equations alone."""
    if equation is None:
        return fit.statistics
    found = {
        k.partition("[")[0]: x for k, x in fit.statistics.items() if k.endswith(f"[{equation}]")
    }
    if "tests" in fit.idata:
        for (test, of), row in specification_tests(fit).iterrows():
            if test == "first-stage F" and of.startswith(f"{equation}, "):
                found["first_stage_f"] = min(row["statistic"], found.get("first_stage_f", np.inf))
            elif test == "overidentification" and of == equation:
                found |= {"j": row["statistic"], "p_j": row["p"]}
    return found


def _notes(fits: Sequence[Fit], beneath: str, level: float, narrow: bool, stars: bool) -> list[str]:
    bayesian, classical = (any(fit.bayesian == kind for fit in fits) for kind in (True, False))
    if beneath == "errors":
        own = ["Standard errors"] * classical + ["posterior standard deviations"] * bayesian
        first = f"{' or '.join(own).capitalize()} are in parentheses."
    elif beneath == "t":
        first = "Each estimate's ratio to its standard error" + " or deviation" * bayesian
        first += " is in parentheses."
    else:
        own = ["confidence"] * classical + ["credible"] * bayesian
        first = f"{100 * level:g}% {' or '.join(own)} intervals are in brackets."
    return [
        first,
        *["A posterior's estimate is its mean."] * bayesian,
        *["Braces hold the jackknife by firm, where a posterior is too narrow."] * narrow,
        *["*, ** and ***: the 90%, 95% and 99% intervals exclude zero."] * stars,
        *["Stars rest on that jackknife where it is shown."] * (stars and narrow),
        *["The data are simulated."] * any(fit.model.panel.simulated for fit in fits),
    ]
