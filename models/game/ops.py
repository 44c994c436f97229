"""The compiled likelihood as a PyTensor operation. All data are its inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply

from ..tensors import CompiledDensity
from . import likelihood, quadrature


class GameDensity(CompiledDensity):
    """`likelihood.log_density` in a graph."""

    parameters = 3
    source = likelihood

    @staticmethod
    def evaluate(
        mean: Any, index: Any, scalars: Any, outcomes: Any, rows: Any, threshold: Any
    ) -> Any:
        log_rd, innovations = outcomes[:, 0].copy(), outcomes[:, 1].copy()
        found = likelihood.log_density(
            mean.copy(),
            index.copy(),
            scalars.copy(),
            log_rd,
            innovations,
            rows.copy(),
            threshold[0],
        )
        return np.array(found[0]), found[1], found[2], found[3]


class EffectsDensity(CompiledDensity):
    """`quadrature.integrate` in a graph."""

    parameters = 3
    source = quadrature

    @staticmethod
    def evaluate(
        mean: Any, index: Any, scalars: Any, outcomes: Any, rows: Any, threshold: Any
    ) -> Any:
        values, by_row, by_firm = quadrature.integrate(
            mean.copy(),
            index.copy(),
            scalars.copy(),
            outcomes[:, 0].copy(),
            outcomes[:, 1].copy(),
            rows.copy(),
            threshold[0],
            np.zeros((len(rows), 3)),
        )
        slopes = by_firm.sum(axis=0)[:9].copy()
        return np.array(values.sum()), by_row[:, :2].copy(), by_row[:, 2:4].copy(), slopes


class GammaDensity(CompiledDensity):
    """`likelihood.gamma_terms` in a graph: a log density for each row and state.

    PyMC's censored Gamma has the same values, but underflows in the tail, and its gradient is slow.
    """

    parameters = 2
    source = likelihood

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(each) for each in inputs], [pt.dmatrix() for _ in "abc"])

    def infer_shape(self, *arguments: Any) -> list:
        return [arguments[-1][0]] * 3

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list:
        by_index, by_log_dispersion = (cotangents[0] * each for each in outputs[1:])
        data = (DisconnectedType()() for _ in inputs[2:])
        return [by_index, by_log_dispersion.sum() / inputs[1], *data]

    @staticmethod
    def evaluate(index: Any, dispersion: Any, innovations: Any, threshold: Any) -> Any:
        terms = likelihood.gamma_terms(
            index.copy(), dispersion.item(), innovations.copy(), threshold[0]
        )
        return terms[0].copy(), terms[1].copy(), terms[2].copy()


class ChainDensity(CompiledDensity):
    """`likelihood.forward_backward` in a graph: a log density for each firm.

    The inputs are the log emissions, (firm, year, state), the chain, and the years that are seen.
    """

    parameters = 2
    source = likelihood

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.dvector(), pt.dtensor3(), pt.dmatrix()]
        return Apply(self, [pt.as_tensor(each) for each in inputs], outputs)

    def infer_shape(self, *arguments: Any) -> list:
        emissions = arguments[-1][0]
        return [emissions[:1], emissions, (emissions[0], 3)]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list:
        weights = cotangents[0]
        return [weights[:, None, None] * outputs[1], weights @ outputs[2], DisconnectedType()()]

    @staticmethod
    def evaluate(emissions: Any, chain: Any, seen: Any) -> Any:
        firms, years = seen.shape
        values, smoothed, slopes = np.empty(firms), np.empty(emissions.shape), np.empty((firms, 3))
        rows = np.empty((1, years), np.int64)
        for firm in range(firms):
            for year in range(years):
                rows[0, year] = year if seen[firm, year] else -1
            value, states, counts = likelihood.forward_backward(
                emissions[firm].copy(), chain.copy(), rows
            )
            values[firm] = value[0]
            for year in range(years):
                smoothed[firm, year, 0], smoothed[firm, year, 1] = states[year, 0], states[year, 1]
            for at in range(3):
                slopes[firm, at] = counts[at, 1] / chain[at] - counts[at, 0] / (1 - chain[at])
        return values, smoothed, slopes
