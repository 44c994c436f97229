"""Tempered sequential Monte Carlo on a PyMC model, with Hamiltonian moves.

PyMC's own kernels use no gradients, which limits them to a few parameters, and their
temperature cannot rise by less than 1e-6, which is too much for a large panel's likelihood.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from ...data_prep.errors import EstimationError, OptionError, listing, require_count
from ...data_prep.progress import announce
from ...models.base import Model
from ...models.cautions import Caution
from ...models.compiler import load_compiler
from ..estimators import Outcome, Run, estimator
from ..execution.threads import Report, in_threads
from ..graphs.prior_draws import improper
from ..memory import require_room
from . import posterior
from .geometry import covariance_root

MAX_TRUSTED = 60
MAX_ERROR = 0.5
_MAX_STAGES = 500
_MAX_SWEEPS = 10

type Tempered = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""(particles, temperature) -> log prior, log-likelihood, gradient of the tempered density."""


@dataclass(frozen=True)
class Population:
    """One run's final particles, (particle, coordinate), and its log marginal likelihood."""

    particles: np.ndarray
    log_evidence: float
    stages: int


@estimator(Model, "smc")
def smc(
    model: Model, run: Run, *, draws: int = 1000, chains: int = 4, cores: int | None = None
) -> Outcome:
    """Sample the posterior by sequential Monte Carlo, which also gives the marginal likelihood.

    Parameters
    ----------
    draws
        How many particles move from the prior to the posterior.
    chains
        How many independent runs to make.
    cores
        How many threads to use; by default all.
    """
    from .particles import ParticleModel

    require_count("draws", draws, least=20)
    require_count("chains", chains)
    require_count("cores", 1 if cores is None else cores)
    load_compiler()
    graph = model.build()
    if flat := improper(graph):
        raise OptionError(
            f"SMC starts from the priors, but that of {listing(flat)} is flat. Give it a proper "
            "prior, or use 'nuts'."
        )
    target = ParticleModel(graph, run.swapper)
    require_room(chains * draws, target.size + len(model.sample.firms))
    notes = []
    if target.size > MAX_TRUSTED:
        notes.append(
            Caution(
                f"This model has {target.size:,} parameters to sample, too many for SMC to be "
                f"trusted (about {MAX_TRUSTED}): it will be slow, and its posterior and marginal "
                "likelihood may be wrong. Use 'nuts', or a smaller model.",
                "too_large",
            )
        )
        warnings.warn(notes[0], stacklevel=3)

    announce("smc: preparing the model", show=run.progress)
    tasks = [(target.draw_prior(draws, rng), rng) for rng in run.rng.spawn(chains)]
    density = target.compile_density()
    runs = in_threads(
        lambda task, report: temper(density, task[0], task[1], report),
        tasks,
        "smc: tempering",
        cores=cores,
        progress=run.progress,
    )
    evidence = np.array([each.log_evidence for each in runs])
    stats = xr.Dataset(
        {
            "log_marginal_likelihood": ("chain", evidence),
            "stages": ("chain", [each.stages for each in runs]),
        },
        coords={"chain": np.arange(chains)},
    )
    sample = target.expand(np.stack([each.particles for each in runs]))
    error = evidence.std(ddof=1) / np.sqrt(chains) if chains > 1 else np.nan
    if error > MAX_ERROR:
        notes.append(
            Caution(
                f"The runs disagree about the marginal likelihood (error {error:.1f} in its log), "
                "so do not compare models by it. Raise draws.",
                "simulation_error",
            )
        )
    statistics = {
        "log_marginal_likelihood": logsumexp(evidence) - np.log(chains),
        "log_marginal_likelihood_error": error,
        "n_sampled": target.size,
    }
    idata = posterior.complete(model, graph, sample, stats, run)
    return posterior.judged(model, idata, statistics, notes)


def temper(
    density: Tempered, particles: np.ndarray, rng: np.random.Generator, report: Report
) -> Population:
    """Raise the likelihood's power from 0 to 1, reweighting, resampling and moving."""
    temperature, log_evidence, step, first = 0.0, 0.0, 0.5, 0.0
    count = len(particles)
    log_prior, log_likelihood, _ = density(particles, 1.0)
    log_likelihood = np.where(np.isfinite(log_prior + log_likelihood), log_likelihood, -np.inf)
    if np.isfinite(log_likelihood).sum() < 10:
        raise EstimationError(
            "Almost no draw from the priors has a finite likelihood, so SMC cannot start. "
            "Check the priors' scales against the units of the data."
        )
    for stage in range(1, _MAX_STAGES):
        rise = _next_rise(log_likelihood, 1 - temperature)
        temperature = 1.0 if rise == 1 - temperature else temperature + rise
        log_evidence += logsumexp(rise * log_likelihood) - np.log(count)
        edges = np.cumsum(softmax(rise * log_likelihood))
        parents = np.searchsorted(edges / edges[-1], (rng.random() + np.arange(count)) / count)
        first = first or min(temperature, 0.5)
        report(max(0, 1 - np.log(temperature) / np.log(first)))
        particles, log_likelihood, step = _move(density, particles[parents], temperature, step, rng)
        if temperature == 1:
            # Siblings stay side by side, so that ESS sees what is left of their kinship.
            return Population(particles, float(log_evidence), stage)
    raise EstimationError(f"SMC did not reach the posterior in {_MAX_STAGES} stages. Use 'nuts'.")


def _next_rise(log_likelihood: np.ndarray, most: float) -> float:
    """The rise in temperature that leaves 60% of the usable particles effective."""
    usable = log_likelihood[np.isfinite(log_likelihood)]

    def excess(log_rise: float) -> float:
        weights = softmax(np.exp(log_rise) * (usable - usable.max()))
        return 1 / np.sum(weights**2) - 0.6 * len(usable)

    return most if excess(np.log(most)) >= 0 else float(np.exp(brentq(excess, -740, np.log(most))))


def _move(
    density: Tempered, start: np.ndarray, temperature: float, step: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Hamiltonian sweeps until the particles have forgotten their start."""
    particles = start.copy()
    log_prior, log_likelihood, gradient = density(particles, temperature)
    # A few particles on a cliff must not set everyone's step.
    tame = np.clip(np.nan_to_num(gradient), *np.nanquantile(gradient, [0.02, 0.98], axis=0))
    root = covariance_root(particles, tame)
    for _ in range(_MAX_SWEEPS):
        momentum = rng.standard_normal(particles.shape)
        energy = (momentum**2).sum(axis=1) / 2 - log_prior - temperature * log_likelihood
        size = step * rng.uniform(0.4, 1.4, (len(particles), 1))
        position, slope = particles, gradient
        with np.errstate(all="ignore"):
            for _ in range(int(np.clip(np.ceil(1.6 / step), 2, 16))):
                momentum = momentum + size / 2 * (slope @ root)
                position = position + size * (momentum @ root.T)
                prior, likelihood, slope = density(position, temperature)
                momentum = momentum + size / 2 * (slope @ root)
            gain = energy - ((momentum**2).sum(axis=1) / 2 - prior - temperature * likelihood)
        accept = np.isfinite(gain) & (np.log(rng.random(len(gain))) < gain)
        particles[accept], gradient[accept] = position[accept], slope[accept]
        log_prior[accept], log_likelihood[accept] = prior[accept], likelihood[accept]
        step = min(step * np.exp(1.5 * (accept.mean() - 0.75)), 1.0)
        if _memory(start, particles) < (0.1 if temperature == 1 else 0.3):
            break
    return particles, log_likelihood, step


def _memory(before: np.ndarray, after: np.ndarray) -> float:
    """The largest correlation, over coordinates, between the particles then and now."""
    a, b = before - before.mean(axis=0), after - after.mean(axis=0)
    return float(np.max((a * b).sum(axis=0) / np.sqrt((a**2).sum(0) * (b**2).sum(0) + 1e-300)))
