"""A formula in the game's states, as steps of arithmetic that NumPy or a compiled loop can run.

A simulation evaluates the policy at states that no panel holds, so each checked formula becomes
a list of steps. Step `k` writes register `len(INPUTS) + k` from earlier registers.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data_prep.errors import FormulaError, unknown
from ...data_prep.formulas.formula import INTERCEPT, Formula

POLICY = (
    "log(F) + I(log(F)**2) + log(M) + log(Y) + s + s:log(F) + s:log(M)"
    " + subsidy:log(F) + subsidy:log(M)"
)
INNOVATION = "log(R) + log(F) + log(M) + log(F):log(M) + s + s:log(R) + s:log(F)"

STATES = ("R", "F", "M", "L", "Y", "lag(M)", "lag(L)", "subsidy", "s")
LOGGED = ("R", "F", "M", "Y", "lag(M)")
INPUTS = (*STATES, *(f"log({name})" for name in LOGGED))

CONSTANT, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LOG, LOG1P, EXP, SQRT = range(10)
_BINARY = {ast.Add: ADD, ast.Sub: SUBTRACT, ast.Mult: MULTIPLY, ast.Div: DIVIDE, ast.Pow: POWER}
_UNARY = {"log": LOG, "log1p": LOG1P, "exp": EXP, "sqrt": SQRT}
_UFUNCS: dict[int, Any] = {
    ADD: np.add,
    SUBTRACT: np.subtract,
    MULTIPLY: np.multiply,
    DIVIDE: np.divide,
    POWER: np.power,
    LOG: np.log,
    LOG1P: np.log1p,
    EXP: np.exp,
    SQRT: np.sqrt,
}
_IN_PYTENSOR = {"subtract": "sub", "multiply": "mul", "divide": "true_div", "power": "pow"}

type States = Mapping[str, Any]
"""Arrays that broadcast together, by their names in `STATES`."""


class Terms:
    """The terms of `text`, the intercept first. Those that involve any of `without` are cut."""

    def __init__(
        self, text: str, role: str, allowed: tuple[str, ...], without: tuple[str, ...] = ()
    ) -> None:
        formula = Formula(text, response=False)
        self.role = role
        if not formula.has_intercept:
            raise FormulaError(f"The {role} formula needs its intercept.")
        self.steps: list[tuple[int, int, int, float]] = []
        """The operation, its two registers, and its value if it is a constant."""
        self.factors: dict[str, frozenset[str]] = {INTERCEPT: frozenset()}
        self._uses: list[frozenset[str]] = [frozenset([name]) for name in (*STATES, *LOGGED)]
        self.registers = [self._constant(1.0)]
        for name, factors in formula.terms.items():
            columns = {column for each in factors for column in formula.factors[each].columns}
            for column in sorted(columns.difference(allowed)):
                raise FormulaError(f"In the {role} formula: {unknown('variable', column, allowed)}")
            if columns.isdisjoint(without):
                self.factors[name] = frozenset(factors)
                self.registers.append(self._product(factors))
        self.names = list(self.factors)
        self.variables = [self._uses[register] for register in self.registers]
        """The states that each term involves."""
        self.used = frozenset().union(*self.variables)

    def columns(self, states: States) -> np.ndarray:
        """(..., term)"""
        values = self._run(states)
        shape = np.broadcast_shapes(*map(np.shape, states.values()))
        return np.stack([np.broadcast_to(values[at], shape) for at in self.registers], axis=-1)

    def tensor(self, states: States, xp: Any) -> Any:
        """`columns`, where the states are PyTensor's tensors and `s` has the shape of the whole."""
        values = self._run(states, xp)
        return xp.stack([values[at] + 0 * states["s"] for at in self.registers], axis=-1)

    def index(self, states: States, coefficients: np.ndarray) -> np.ndarray:
        """The sum of the terms times their coefficients."""
        values = self._run(states)
        pairs = zip(coefficients, self.registers, strict=True)
        return np.asarray(sum(b * values[at] for b, at in pairs))

    def _run(self, states: States, xp: Any = np) -> list[Any]:
        given = {name: states[name] if name in self.used else 1.0 for name in STATES}
        with np.errstate(all="ignore"):
            values = [*given.values(), *(xp.log(given[name]) for name in LOGGED)]
            for operation, first, second, constant in self.steps:
                if operation == CONSTANT:
                    values.append(np.float64(constant))
                else:
                    function = _UFUNCS[operation]
                    arguments = (values[first], values[second])[: function.nin]
                    name = _IN_PYTENSOR.get(function.__name__, function.__name__)
                    values.append((function if xp is np else getattr(xp, name))(*arguments))
        return values

    def _product(self, factors: tuple[str, ...]) -> int:
        product = None
        for text in factors:
            register = self._read(ast.parse(text.replace("`", ""), mode="eval").body, lagged=False)
            if text != "s" and "s" in self._uses[register]:
                raise FormulaError(
                    f"In the {self.role} formula, s may only multiply a term, as in s:log(F), "
                    f"and not stand inside {text}."
                )
            product = register if product is None else self._step(MULTIPLY, product, register)
        assert product is not None
        return product

    def _read(self, node: ast.expr, lagged: bool) -> int:
        match node:
            case ast.Name(name) if not lagged or name in ("M", "L"):
                return INPUTS.index(f"lag({name})" if lagged else name)
            case ast.Constant(int(value) | float(value)):
                return self._constant(float(value))
            case ast.UnaryOp(ast.UAdd(), inner) | ast.Call(ast.Name("I"), [inner]):
                return self._read(inner, lagged)
            case ast.UnaryOp(ast.USub(), inner):
                return self._step(SUBTRACT, self._constant(0.0), self._read(inner, lagged))
            case ast.BinOp(inner, ast.Pow(), ast.Constant(2)):
                return self._step(MULTIPLY, *[self._read(inner, lagged)] * 2)
            case ast.BinOp(left, operator, right):
                sides = self._read(left, lagged), self._read(right, lagged)
                return self._step(_BINARY[type(operator)], *sides)
            case ast.Call(ast.Name(function), [inner]) if function in _UNARY:
                at = self._read(inner, lagged)
                if at < len(STATES) and f"{function}({STATES[at]})" in INPUTS:
                    return INPUTS.index(f"{function}({STATES[at]})")
                return self._step(_UNARY[function], at, at)
            case ast.Call(ast.Name("lag"), [inner] | [inner, ast.Constant(1)]) if not lagged:
                return self._read(inner, lagged=True)
            case ast.Call(ast.Name("diff"), [inner] | [inner, ast.Constant(1)]) if not lagged:
                return self._step(SUBTRACT, self._read(inner, False), self._read(inner, True))
        raise FormulaError(
            f"The {self.role} formula cannot hold {'a lag of ' * lagged}{ast.unparse(node)}. "
            "The game's state has one lag of M and of L, no other lag, and no categories."
        )

    def _constant(self, value: float) -> int:
        return self._step(CONSTANT, 0, 0, value)

    def _step(self, operation: int, first: int, second: int, constant: float = 0.0) -> int:
        step = (operation, first, second, constant)
        if step not in self.steps:
            self.steps.append(step)
            inputs = self._uses[first] | self._uses[second]
            self._uses.append(frozenset() if operation == CONSTANT else inputs)
        return len(INPUTS) + self.steps.index(step)
