"""How far a posterior's means would move from one sample of firms to another, without a refit.

A cluster's influence on a mean is the posterior covariance of that quantity with the cluster's
log-likelihood (the infinitesimal jackknife; Giordano and Broderick, 2023). Like the plain
sandwich, it is too small where a few firms dominate. The curvature of the cluster's
log-likelihood, which the draws' third moments show, is its leverage, and corrects that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ...data_prep.errors import OptionError
from ...models.base import Model
from ..classical.covariance import Covariance, sums
from ..classical.errors import Errors
from ..labels import SAMPLE_DIMS, flatten
from ..record import Record

_BATCHES = 10
_MOST_CONTROLS = 300
_MOST_LEVERAGE = 0.9
_MOST_NUMBERS = 2**23  # in one block of draws by clusters


@dataclass(frozen=True, eq=False)
class Resampling:
    """The covariance of posterior means, and the Monte Carlo error of each standard error."""

    covariance: Covariance
    mcse: np.ndarray


def can_resample(record: Record) -> bool:
    """Whether a fit is a posterior whose likelihood splits among several firms."""
    if not record.bayesian or "log_likelihood" not in record.idata:
        return False
    parts = record.sampled["log_likelihood"].to_dataset().values()
    split = all(_is_by_firm(record, each) for each in parts)
    return split and len(parts) > 0 and len(record.model.sample.firms) > 1


def resampling(record: Record, values: np.ndarray, errors: Errors) -> Resampling:
    """For the means of `values`, (draw, quantity), by `errors.kind`.

    No error is below the posterior's standard deviation. That is all there is to say of what the
    firms share, such as a common factor, since other firms would not change it.
    """
    if errors.kind not in ("robust", "clustered", "jackknife"):
        raise OptionError(
            f"A posterior takes errors='clustered' or 'jackknife', not {errors.kind!r}. Without "
            "errors, summary gives the posterior itself."
        )
    by_unit, clusters = _likelihood(record, errors)
    counts = [int(each.max()) + 1 for each in clusters]
    signed = [(1, each) for each in clusters]
    if len(clusters) == 2:
        signed.append((-1, pd.factorize(clusters[0] * counts[1] + clusters[1])[0]))
    controls = _controls(record) if errors.kind == "jackknife" else None
    matrix, replicates = np.zeros((values.shape[1],) * 2), np.zeros((_BATCHES, values.shape[1]))
    for sign, cluster in signed:
        moves = _moves(values, by_unit, cluster, controls)
        factor = 1 if controls is None else 1 - 1 / moves.shape[1]
        part, without_one = squares(moves)
        matrix, replicates = matrix + sign * factor * part, replicates + sign * factor * without_one

    posterior = np.atleast_2d(np.cov(values, rowvar=False))
    variance = np.diag(posterior) + 1e-300
    shortfall = np.sqrt((1 - np.diag(matrix) / variance).clip(0))
    matrix += np.outer(shortfall, shortfall) * posterior
    spread = np.sqrt(np.maximum(replicates, variance)).std(axis=0) * np.sqrt(_BATCHES - 1)
    words = errors.describe(counts).replace("robust", "clustered")
    return Resampling(Covariance(matrix, words, min(counts)), spread)


def firm_moves(record: Record, values: np.ndarray) -> np.ndarray:
    """(firm, quantity): the means of `values`, less those without each firm."""
    by_firm, (firm,) = _likelihood(record, Errors(record.model.panel, "jackknife"))
    return _moves(values, by_firm, firm, _controls(record)).mean(axis=0)


def influence_variance(values: np.ndarray, by_firm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The firms' squared influences, summed, and that sum's Monte Carlo error, by parameter.

    The inputs are (draw, parameter) and (draw, firm), in the order of sampling.
    """
    matrix, without_one = squares(_moves(values, by_firm, np.arange(by_firm.shape[1]), None))
    return np.diag(matrix), without_one.std(axis=0) * np.sqrt(_BATCHES - 1)


def squares(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The clusters' summed outer products, and their diagonal without each batch.

    `moves` are (batch, cluster, quantity). Squares of one batch's estimate would add up its
    noise; products of two batches' do not.
    """
    moves = moves - moves.mean(axis=1, keepdims=True)
    total, each = moves.sum(axis=0), np.concatenate(moves)
    matrix = (total.T @ total - each.T @ each) / (_BATCHES * (_BATCHES - 1))
    with_others = (moves * (total - moves)).sum(axis=1) / (_BATCHES - 1)
    return matrix, (with_others.sum(axis=0) - 2 * with_others) / (_BATCHES - 2)


def firm_likelihood(record: Record) -> np.ndarray:
    """(draw, firm): all of the log posterior that leaves with each firm."""
    model, groups = record.model, record.sampled
    pointwise = groups["log_likelihood"].to_dataset()
    if "log_prior" not in groups or "equations" not in groups["log_prior"].attrs:
        return np.concatenate(model.firm_log_likelihood(record.posterior, pointwise))
    priors = groups["log_prior"].to_dataset()
    own = {k: v for k, v in priors.items() if v.attrs.get("latent") and _is_by_firm(record, v)}
    parts = (pointwise, xr.Dataset(own)) if own else (pointwise,)
    totals = [Model.firm_log_likelihood(model, record.posterior, each) for each in parts]
    return np.concatenate(np.sum(totals, axis=0))


def _is_by_firm(record: Record, values: xr.DataArray) -> bool:
    """A user's graph may number its firms or rows in its own way."""
    sample = record.model.sample
    if "firm" in values.dims:
        return bool(values.get_index("firm").astype(str).isin(sample.firms.astype(str)).all())
    return "row" in values.dims and bool(values.get_index("row").isin(sample.rows).all())


def _likelihood(record: Record, errors: Errors) -> tuple[np.ndarray, list[np.ndarray]]:
    """The log-likelihood, (draw, unit), and each unit's clusters. Units are firms or rows."""
    if not can_resample(record):
        raise OptionError("This posterior has no log-likelihood by firm, which other errors need.")
    model, pointwise = record.model, record.sampled["log_likelihood"].to_dataset()
    by_row = all(each.dims == (*SAMPLE_DIMS, "row") for each in pointwise.values())
    if by_row and errors.splits_firms:
        clusters = errors.clusters(pointwise["row"].to_numpy(), whole_firms=False)
        return np.concatenate(pointwise.to_dataarray().sum("variable").to_numpy()), clusters
    clusters = errors.clusters(model.sample.first_rows, whole_firms=True)
    return firm_likelihood(record), clusters


def _controls(record: Record) -> np.ndarray:
    """(draw, direction): an orthonormal basis of the draws of the parameters that firms share."""
    posterior = record.posterior
    own = {"firm", "row", "spell"}
    if posterior.sizes.get("group") == len(record.model.sample.firms):  # a loading for each firm
        own.add("group")
    shared = (x for x in record.variables if not own & set(posterior[x].dims))
    names = sorted(shared, key=lambda x: (x not in record.parameters, posterior[x].size))
    draws = np.concatenate(flatten(posterior, names))
    draws = draws[:, np.isfinite(draws).all(axis=0)]
    draws = draws[:, draws.std(axis=0) > 1e-12 * np.abs(draws).max(axis=0)]
    draws = draws[:, : min(_MOST_CONTROLS, len(draws) // 10)]
    basis, sizes, _ = np.linalg.svd((draws - draws.mean(0)) / draws.std(0), full_matrices=False)
    return basis[:, sizes > 1e-8 * sizes.max(initial=0)]


def _moves(
    values: np.ndarray, by_unit: np.ndarray, cluster: np.ndarray, controls: np.ndarray | None
) -> np.ndarray:
    """(batch, cluster, quantity): each cluster's pull on the means, from each batch of draws."""
    spread = values.std(axis=0) + 1e-300
    standard, shares = (values - values.mean(axis=0)) / spread, np.bincount(cluster) / len(cluster)
    blocks = []
    for at, likelihood in _blocks(by_unit, cluster):
        batches = zip(*(np.array_split(x, _BATCHES) for x in (standard, likelihood)), strict=True)
        moves = np.array([b.T @ a / len(a) for a, b in batches])
        if controls is not None:
            gain, shift = _leverage(standard, likelihood, controls, shares[at])
            moves = gain * moves + shift
        blocks.append(moves * spread)
    return np.concatenate(blocks, axis=1)


def _blocks(by_unit: np.ndarray, cluster: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Some clusters at a time, with their centred log-likelihood, (draw, cluster)."""
    width = max(1, _MOST_NUMBERS // len(by_unit))
    for start in range(0, cluster.max() + 1, width):
        inside = (cluster >= start) & (cluster < start + width)
        total = sums(by_unit[:, inside].T.astype(float), cluster[inside] - start).T
        yield slice(start, start + width), total - total.mean(axis=0)


def _leverage(
    values: np.ndarray, likelihood: np.ndarray, controls: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What takes a first-order pull to the whole of it: a gain and a shift, (cluster, quantity).

    Leaving a cluster out moves standardised parameters by inv(I - H) s, where s and -H are the
    slope and curvature of its log-likelihood. All of H would be mostly noise, so this solves in
    one plane: that of the quantity (a) and of the rest of the slope (b).
    """
    draws = len(values)
    linear = controls @ (controls.T @ likelihood)
    bend = -(likelihood - linear) / (draws - controls.shape[1])
    slope_a = linear.T @ values / draws
    slope_b = np.sqrt((np.mean(linear**2, axis=0)[:, None] - slope_a**2).clip(1e-8))
    aa, along = bend.T @ values**2, (bend * linear).T @ values
    ab = (along - slope_a * aa) / slope_b
    bb = np.sum(bend * linear**2, axis=0)[:, None] - 2 * slope_a * along + slope_a**2 * aa
    curvature = np.moveaxis(np.array([[aa, ab], [ab, bb / slope_b**2]]), (0, 1), (2, 3))

    # Where the draws say little of the leverage, it is the cluster's share of the sample.
    noise = 4 * np.sum(bend**2, axis=0)[:, None]
    room = np.maximum(shares[:, None], slope_a**2 / (1 + np.sum(slope_a**2, axis=0))) ** 2 + 0.01
    weight = (room / (room + noise))[..., None, None]
    curvature = weight * curvature + (1 - weight) * shares[:, None, None, None] * np.eye(2)
    sizes, vectors = np.linalg.eigh(curvature)
    inverse = (vectors / (1 - sizes.clip(max=_MOST_LEVERAGE))[..., None, :]) @ vectors.mT
    return inverse[..., 0, 0], inverse[..., 0, 1] * slope_b
