"""What the proxy estimators share: their data, polynomials and the probit of exit."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from ...data_prep.errors import DataError, FormulaError, OptionError, listing, require_choice
from ...models.production.data import estimable, require_variation
from ...models.production.model import ProductionFunction
from ...models.production.terms import dated, one_term

ASSUMPTION = "investment reveals all of productivity, and that there is no firm effect"
PROXY_ASSUMPTION = ASSUMPTION.replace("investment", "the proxy")
_DEGREES = range(1, 7)


@dataclass(frozen=True)
class ProxyData:
    """The sample's rows, by firm and year."""

    firm: np.ndarray
    year: np.ndarray
    y: np.ndarray
    free: np.ndarray
    """(row, regressor): the variable inputs and the exogenous terms."""
    states: np.ndarray
    """(row, state)"""
    effects: np.ndarray
    """(row, effect)"""
    series: np.ndarray
    """(row, term): an orthonormal basis of the polynomial in investment and the states."""
    later: np.ndarray
    """The rows whose previous year is the row before."""
    order: np.ndarray
    """Puts the free and then the state coefficients in the formula's order."""


def proxy_data(
    model: ProductionFunction,
    method: str,
    degree: int,
    g_degree: int,
    inside: np.ndarray | None = None,
) -> ProxyData:
    """Arrange the data, and refuse a model that a proxy cannot identify.

    `inside` is a mask of further regressors that enter the series, and so count as states.
    """
    require_choice("degree", degree, _DEGREES)
    require_choice("g_degree", g_degree, _DEGREES)
    data = model.data
    state, rows, terms = data.where("state"), data.observed, np.array(data.terms)
    option = model.proxy_for(method)
    if (text := getattr(model, option)) is None or not state.any():
        raise OptionError(
            f"{method} needs a model with investment and state, such as "
            "ProductionFunction(..., state=['log(capital)'], investment='log(capex)')."
            + " A proxy, such as proxy='log(materials)', can replace investment."
            * (method != "olley-pakes")
        )
    if data.own_lags.any():
        raise FormulaError(
            f"{method} puts all dynamics in productivity: remove {listing(terms[data.own_lags])}."
        )
    firm, year = np.nonzero(rows)
    later = 1 + np.flatnonzero((np.diff(firm) == 0) & (np.diff(year) == 1))
    proxy = term_values(model, option, text)
    require_variation(pd.DataFrame({text: proxy}))
    x, effects, fixed = data.x[rows], data.effects[year], state
    state = fixed if inside is None else fixed | inside
    basis = orthonormal(polynomial(standardised(np.column_stack([proxy, x[:, state]])), degree))
    if len(later) <= (size := basis.shape[1] + effects.shape[1] + len(terms)):
        raise DataError(
            f"Too few years for {method}: {len(later):,} row(s) have the year before, for {size} "
            "coefficients. Lower degree; or if the years step by more than one, make the Panel "
            "with step=..."
        )
    controls = np.column_stack([effects, basis])
    for columns, names, others, after in (
        (proxy[:, None], [text], np.column_stack([effects, x[:, fixed]]), "the states"),
        (x[:, ~state], terms[~state], controls, f"the series in {option} and the states"),
    ):
        if len(names):
            left = columns - others @ np.linalg.lstsq(others, columns)[0]
            estimable(left, columns, list(names), np.zeros(len(names), dtype=bool), after)
    still = np.ptp(x[later] - x[later - 1], axis=0) < 1e-12
    if (still & state).any():
        raise DataError(
            f"{listing(terms[still & state])} never varies from year to year, so it cannot be "
            "told from past productivity. Move it from state to exogenous."
        )
    order = np.argsort(np.argsort(state, kind="stable"))
    return ProxyData(
        firm, year, data.y[rows], x[:, ~state], x[:, state], effects, basis, later, order
    )


def proxy_input(model: ProductionFunction, method: str) -> np.ndarray:
    """A mask of the regressor that is the proxy itself, as materials are in gross output."""
    option, regressors = model.proxy_for(method), model.data.regressors
    text = getattr(model, option)
    key = None if text is None else dated(one_term(option, text, model.panel))
    return np.array([(each.variable, each.lag) == key for each in regressors])


def term_values(model: ProductionFunction, option: str, text: str) -> np.ndarray:
    """A term that is not in the formula, in the sample's rows."""
    factors, data = one_term(option, text, model.panel), model.data
    if any(each.categorical for each in factors):
        raise FormulaError(f"{option} must be a number, not the categories {text}.")
    return data.history(factors)[:, data.window][data.observed]


def standardised(values: np.ndarray) -> np.ndarray:
    """Columns with mean 0 and, unless they are constant, variance 1."""
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)


def exponents(count: int, degree: int) -> np.ndarray:
    """(term, variable): the powers in a full polynomial without its constant."""
    picks = (
        pick
        for total in range(1, int(degree) + 1)
        for pick in combinations_with_replacement(range(count), total)
    )
    return np.array([np.bincount(pick, minlength=count) for pick in picks])


def monomials(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """(row, term): the products of `values`, (row, variable), raised to `powers`."""
    result = np.ones((len(powers), len(values)))
    for column, wanted in zip(values.T, powers.T, strict=True):
        table = np.ones((wanted.max() + 1, len(column)))
        for power in range(1, len(table)):
            table[power] = table[power - 1] * column
        result *= table[wanted]
    return result.T


def polynomial(values: np.ndarray, degree: int) -> np.ndarray:
    """A full polynomial in the columns of `values`, without its constant."""
    return monomials(values, exponents(values.shape[1], degree))


def slope(values: np.ndarray, powers: np.ndarray, weights: np.ndarray, along: int) -> np.ndarray:
    """(row,): the derivative of `monomials(values, powers) @ weights` in one variable."""
    lower = (powers - (np.arange(powers.shape[1]) == along)).clip(0)
    return monomials(values, lower) @ (weights * powers[:, along])


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Uncorrelated columns of variance 1 that, with a constant, span the same space."""
    vectors, sizes, _ = np.linalg.svd(standardised(columns), full_matrices=False)
    return vectors[:, sizes > 1e-9 * sizes[0]] * np.sqrt(len(columns))


def regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares. Columns that others span share their coefficient."""
    weighted = x.T * weights
    gram = weighted @ x
    size = np.sqrt(np.diag(gram))
    size = np.where(size > 0, size, 1)
    inverse = np.linalg.pinv(gram / np.outer(size, size), 1e-13, hermitian=True)
    return (inverse / np.outer(size, size)) @ (weighted @ y)


def probit(x: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The coefficients, by Newton's method.

    A high polynomial often predicts a few rows perfectly. The coefficients then diverge, but
    the probabilities, which are all that is used, settle.
    """
    sign, coefficients = np.where(event, 1.0, -1.0), np.zeros(x.shape[1])
    index = np.zeros(len(x))
    log_chance = log_ndtr(index)
    for _ in range(50):
        hazard = np.exp(-(index**2) / 2 - log_chance) / np.sqrt(2 * np.pi)
        step = regress(x, sign / (hazard + index), weights * hazard * (hazard + index))
        height = weights @ log_chance
        for _ in range(30):
            index = sign * (x @ (coefficients + step))
            log_chance = log_ndtr(index)
            if weights @ log_chance >= height - 1e-9:
                break
            step = step / 2
        coefficients = coefficients + step
        if weights @ log_chance - height < 1e-7:
            break
    return coefficients
