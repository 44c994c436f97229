"""The compiled forward simulation of one firm from one state, under every policy.

Paths run side by side in blocks, so each line of arithmetic is a short loop that the compiler
vectorises, and the formulas' steps are interpreted once a block instead of once a path.
"""

import math
from typing import NamedTuple

import numpy as np

from ...models.game import terms as ops
from ...models.game.gamma import over_mean
from ...models.game.market import RETENTION
from ...models.jit import njit
from .elementary import add, compiled, copy, exp, fill, log

_R, _F, _M, _L, _Y, _LAG_M, _LAG_L, _SUBSIDY, _S = range(len(ops.STATES))
_LOG_R, _LOG_F, _LOG_M, _LOG_Y, _LOG_LAG_M = range(len(ops.STATES), len(ops.INPUTS))
_INPUTS = len(ops.INPUTS)
SUMS = 19
"""The discounted sums: the 18 terms of `profit.PAIRS`, about the typical firm, and R&D."""


class Program(NamedTuple):
    """A formula's `Terms` and coefficients as arrays."""

    steps: np.ndarray
    constants: np.ndarray
    registers: np.ndarray
    coefficients: np.ndarray


class Rules(NamedTuple):
    """Everything that a simulation needs but its start and its shocks."""

    policy: Program
    innovation: Program
    sd: float
    dispersion: float
    threshold: float
    chain: np.ndarray
    transitions: np.ndarray
    root: np.ndarray
    rivals: float
    discount: float
    typical: np.ndarray
    """F, log F, M, L and Y of the typical firm."""
    ranges: np.ndarray
    """(state, 2): the data's least and greatest log F, log M, L and log Y."""
    bounds: np.ndarray
    """The same, for where the simulation holds them."""


@compiled
def _evaluate(program: Program, registers: np.ndarray, out: np.ndarray) -> None:
    size = len(out)
    for step in range(len(program.steps)):
        operation, new = program.steps[step, 0], registers[_INPUTS + step]
        a, b = registers[program.steps[step, 1]], registers[program.steps[step, 2]]
        if operation == ops.MULTIPLY:
            for at in range(size):
                new[at] = a[at] * b[at]
        elif operation == ops.CONSTANT:
            fill(new, program.constants[step])
        elif operation in (ops.ADD, ops.SUBTRACT):
            sign = 1.0 if operation == ops.ADD else -1.0
            for at in range(size):
                new[at] = a[at] + sign * b[at]
        elif operation == ops.DIVIDE:
            for at in range(size):
                new[at] = a[at] / b[at]
        else:
            for at in range(size):
                new[at] = _rare(operation, a[at], b[at])
    fill(out, program.coefficients[0])
    for term in range(1, len(program.registers)):
        add(out, program.coefficients[term], registers[program.registers[term]])


@compiled
def _rare(operation: int, a: float, b: float) -> float:
    if operation == ops.POWER:
        return a**b
    if operation == ops.LOG:
        return math.log(a)
    if operation == ops.LOG1P:
        return math.log1p(a)
    return math.exp(a) if operation == ops.EXP else math.sqrt(a)


@njit(error_model="numpy", nogil=True, fastmath={"contract", "reassoc"}, _nrt=False)
def _accumulate(x: np.ndarray, typical: np.ndarray, weight: float, sums: np.ndarray) -> None:
    F, log_F, M, L, Y, R = x[_F], x[_LOG_F], x[_M], x[_L], x[_Y], x[_R]
    f = g = m = k = ff = fg = fm = fk = fy = gg = gm = gk = gy = mm = mk = my = kk = ky = r = 0.0
    for at in range(len(F)):
        a, b, c = F[at] - typical[0], log_F[at] - typical[1], M[at] - typical[2]
        d, e = L[at] - typical[3], Y[at] - typical[4]
        f, g, m, k, r = f + a, g + b, m + c, k + d, r + R[at]
        ff, fg, fm, fk, fy = ff + a * a, fg + a * b, fm + a * c, fk + a * d, fy + a * e
        gg, gm, gk, gy = gg + b * b, gm + b * c, gk + b * d, gy + b * e
        mm, mk, my, kk, ky = mm + c * c, mk + c * d, my + c * e, kk + d * d, ky + d * e
    totals = (f, g, m, k, ff, fg, fm, fk, fy, gg, gm, gk, gy, mm, mk, my, kk, ky, r)
    for term in range(SUMS):
        sums[term] += weight * totals[term]


@compiled
def _count(x: np.ndarray, rules: Rules, weight: float, strays: np.ndarray) -> None:
    for state, register in enumerate((_LOG_F, _LOG_M, _L, _LOG_Y)):
        values, outside, at_floor, at_ceiling = x[register], 0, 0, 0
        low, high = rules.ranges[state, 0] - 1e-9, rules.ranges[state, 1] + 1e-9
        floor, ceiling = rules.bounds[state, 0] + 1e-9, rules.bounds[state, 1] - 1e-9
        for at in range(len(values)):
            outside += (values[at] < low) | (values[at] > high)
            at_floor += (values[at] < low) & (values[at] < floor)
            at_ceiling += (values[at] > high) & (values[at] > ceiling)
        strays[state, 0] += weight * outside
        strays[state, 1] += weight * at_floor
        strays[state, 2] += weight * at_ceiling


@compiled
def _move_rivals(x: np.ndarray, rules: Rules, noise: np.ndarray, work: np.ndarray) -> None:
    """Advance M and L. `noise`, (outcome, path), holds the part that no policy moves."""
    log_M, L, log_F, log_lag_M, lag_L = x[_LOG_M], x[_L], x[_LOG_F], x[_LOG_LAG_M], x[_LAG_L]
    for outcome in range(2):
        b, new, common = rules.transitions[outcome], work[outcome], noise[outcome]
        scale, per = rules.rivals if outcome else 1.0, 1 / rules.rivals
        on_M, on_lag_M = scale * (b[1] + b[4]) + 1 - outcome, -scale * b[4]
        on_L, on_lag_L = scale * per * (b[2] + b[5]) + outcome, -scale * per * b[5]
        on_F = scale * b[6]
        floor, ceiling = rules.bounds[1 + outcome, 0], rules.bounds[1 + outcome, 1]
        for at in range(len(new)):
            value = on_M * log_M[at] + on_lag_M * log_lag_M[at] + on_F * log_F[at]
            value += on_L * L[at] + on_lag_L * lag_L[at] + scale * common[at]
            new[at] = min(max(value, floor), ceiling)
    copy(x[_M], x[_LAG_M])
    copy(log_M, log_lag_M)
    copy(L, lag_L)
    copy(work[0], log_M)
    copy(work[1], L)
    exp(log_M, x[_M])


@compiled
def _step(
    x: np.ndarray,
    rules: Rules,
    table: np.ndarray,
    shift: float,
    shocks: np.ndarray,
    weight: float,
    sums: np.ndarray,
    work: np.ndarray,
) -> None:
    """One year under one policy: spend, add to the sums, innovate, and move the rivals."""
    log_R, F, index, mean, ratio = x[_LOG_R], x[_F], work[2], work[3], work[4]
    _evaluate(rules.policy, x, index)
    for at in range(len(F)):
        log_R[at] = index[at] + shift + rules.sd * shocks[0, at]
    exp(log_R, x[_R])
    _accumulate(x, rules.typical, weight, sums)
    _evaluate(rules.innovation, x, index)
    exp(index, mean)
    log_dispersion = math.log(rules.dispersion)
    for at in range(len(F)):
        index[at] -= log_dispersion
    over_mean(table, index, shocks[1], ratio)
    _move_rivals(x, rules, shocks[2:], work)
    floor, ceiling = math.exp(rules.bounds[0, 0]), math.exp(rules.bounds[0, 1])
    for at in range(len(F)):
        found = mean[at] * ratio[at]
        F[at] = min(max(RETENTION * F[at] + found * (found >= rules.threshold), floor), ceiling)
    log(F, x[_LOG_F])


@njit(error_model="numpy", nogil=True, fastmath={"contract"})
def simulate_block(
    rules: Rules,
    table: np.ndarray,
    start: np.ndarray,
    shifts: np.ndarray,
    normal: np.ndarray,
    uniform: np.ndarray,
    sums: np.ndarray,
    strays: np.ndarray,
) -> None:
    """Add a block of paths to `sums`, (policy, SUMS), and the first policy's to `strays`.

    `start` holds `INPUTS`, with the chance of the high state for s, and `shifts` the logs of the
    policies' multiples. All policies meet the same shocks: `normal`, (year, 5, path), to R&D,
    innovations, M, L and Y; and `uniform`, (year, path), to productivity.
    """
    years, size = uniform.shape
    depth = _INPUTS + max(len(rules.policy.steps), len(rules.innovation.steps))
    x, work, shocks = np.zeros((depth, size)), np.empty((5, size)), np.empty((years, 4, size))
    common = np.empty((years, 3, size))  # s, log Y and Y, which no policy moves
    for at in range(size):
        chance, log_Y = start[_S], start[_LOG_Y]
        for year in range(years):
            high = uniform[year, at] < chance
            chance = rules.chain[1] if high else rules.chain[2]
            common[year, 0, at], common[year, 1, at] = high, log_Y
            log_Y += rules.transitions[2, 0] + rules.transitions[2, 3] * log_Y
            log_Y += rules.root[2, 2] * normal[year, 4, at]
            log_Y = min(max(log_Y, rules.bounds[3, 0]), rules.bounds[3, 1])
    for year in range(years):
        exp(common[year, 1], common[year, 2])
        for outcome in range(2):
            copy(normal[year, outcome], shocks[year, outcome])
            first, second = rules.root[outcome, 0], rules.root[outcome, 1]
            for at in range(size):
                noise = first * normal[year, 2, at] + second * normal[year, 3, at]
                drift = rules.transitions[outcome, 3] * common[year, 1, at]
                shocks[year, 2 + outcome, at] = noise + drift + rules.transitions[outcome, 0]

    for policy in range(len(shifts)):
        for register in range(_INPUTS):
            fill(x[register], start[register])
        weight = 1.0
        for year in range(years):
            for source, target in enumerate((_S, _LOG_Y, _Y)):
                copy(common[year, source], x[target])
            if policy == 0:
                _count(x, rules, weight, strays)
            _step(x, rules, table, shifts[policy], shocks[year], weight, sums[policy], work)
            weight *= rules.discount
