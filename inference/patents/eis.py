"""The likelihood of counts with the factor integrated out by efficient importance sampling.

The sampler is the factor's own law times exp(b[t] * l[t] - p[t] * l[t]**2 / 2) for each year.
Each round draws paths from it and regresses each year's log density on (1, l, l**2) to get new
b and p. The paper's backward recursion adds an integrating constant to that regression; being
quadratic in l it passes through unchanged, so one Cholesky factor does the same work.

The gradient is that of the simulated value itself, by going back through every round.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from ...models.patents import factor
from ...models.patents.likelihood import density_penalty, density_slopes


@dataclass(frozen=True)
class Cells:
    """Counts whose log mean is `base + loadings * l[t]`. Units are firms, or sums of firms."""

    counts: np.ndarray
    """(year, unit)"""
    base: np.ndarray
    """(year, unit); very negative where there is no observation."""
    loadings: np.ndarray
    """(unit,)"""
    alpha: float

    def log_mean(self, paths: np.ndarray) -> np.ndarray:
        """(..., year, unit), for `paths` of shape (..., year)."""
        return self.base + paths[..., None] * self.loadings

    def kernel(self, paths: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
        """(..., year): each year's log density, less `density_constant`."""
        mean = np.exp(self.log_mean(paths)) if mean is None else mean
        linear = (self.counts * self.base).sum(axis=-1) + paths * (self.counts @ self.loadings)
        return linear - density_penalty(self.counts, mean, self.alpha).sum(axis=-1)

    def slopes(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., year): the kernel's first derivative in l, and minus its second."""
        scores, weights = density_slopes(self.counts, self.log_mean(paths), self.alpha)
        return scores @ self.loadings, weights @ self.loadings**2


@dataclass(frozen=True)
class Gradient:
    """Derivatives of the simulated log-likelihood."""

    base: np.ndarray
    loadings: np.ndarray
    alpha: float
    rho: float


@dataclass(frozen=True)
class _Round:
    root: np.ndarray  # the Cholesky factor of the sampler's precision
    inverse_root: np.ndarray
    centre: np.ndarray
    paths: np.ndarray  # (path, year)
    mean: np.ndarray  # (path, year, unit)
    kernel: np.ndarray  # (path, year)


def common_random_numbers(paths: int, years: int, rng: np.random.Generator) -> np.ndarray:
    """(path, year) standard normals in antithetic pairs, so the factor's sign cannot matter."""
    half = rng.standard_normal(((paths + 1) // 2, years))
    return np.concatenate([half, -half])


def mode(cells: Cells, prior_precision: np.ndarray, prior_mean: float = 0.0) -> np.ndarray:
    """(year,): the factor's most probable path."""

    def height(path: np.ndarray) -> float:
        deviation = path - prior_mean
        return float(cells.kernel(path).sum() - deviation @ prior_precision @ deviation / 2)

    path = np.zeros(len(prior_precision))
    for _ in range(200):
        slope, curvature = cells.slopes(path)
        slope = slope - prior_precision @ (path - prior_mean)
        step = np.linalg.solve(prior_precision + np.diag(curvature), slope)
        if not step @ slope > 1e-12:
            return path + step
        if step @ slope > 1e-3:
            before = height(path)
            with np.errstate(over="ignore", invalid="ignore"):
                while not height(path + step) > before and np.abs(step).max() > 1e-12:
                    step /= 2
        path = path + step
    return path


def log_likelihood(
    cells: Cells, rho: float, noise: np.ndarray, rounds: int
) -> tuple[float, Gradient]:
    """The simulated log-likelihood, less `density_constant`, and its gradient.

    The first sampler is the Laplace approximation, since with many firms no path drawn from
    the prior comes near the integrand's mass.
    """
    prior = factor.precision(rho, noise.shape[1])
    peak = mode(cells, prior)
    slope, curvature = cells.slopes(peak)
    history = [_draw(cells, prior, slope + curvature * peak, curvature, noise)]
    regressions = []
    for _ in range(rounds):
        regressions.append(_Regression(history[-1]))
        history.append(_draw(cells, prior, *regressions[-1].sampler(), noise))

    last = history[-1]
    log_weights = (last.kernel - last.paths * (last.paths @ prior) / 2 + noise**2 / 2).sum(axis=1)
    value = logsumexp(log_weights) - np.log(len(noise))
    value += np.log1p(-(rho**2)) / 2 - np.log(np.diag(last.root)).sum()
    return float(value), _gradient(cells, rho, history, regressions, softmax(log_weights))


def _draw(
    cells: Cells, prior: np.ndarray, b: np.ndarray, p: np.ndarray, noise: np.ndarray
) -> _Round:
    root = np.linalg.cholesky(prior + np.diag(p))
    inverse = solve_triangular(root, np.eye(len(p)), lower=True, check_finite=False)
    centre = inverse.T @ (inverse @ b)
    paths = centre + noise @ inverse
    mean = np.exp(cells.log_mean(paths))
    return _Round(root, inverse, centre, paths, mean, cells.kernel(paths, mean))


class _Regression:
    """Each year's log density on (1, u, u**2), where u is the standardised factor."""

    def __init__(self, drawn: _Round) -> None:
        self.centre, self.spread = drawn.centre, drawn.paths.std(axis=0)
        self.u = ((drawn.paths - self.centre) / self.spread).T  # (year, path)
        self.design = np.stack([np.ones_like(self.u), self.u, self.u**2], axis=-1)
        self.inverse = np.linalg.inv(self.design.mT @ self.design)
        target = (drawn.kernel - drawn.kernel.mean(axis=0)).T
        self.coefficients = np.matvec(self.inverse, np.vecmat(target, self.design))
        self.residuals = target - np.matvec(self.design, self.coefficients)

    def sampler(self) -> tuple[np.ndarray, np.ndarray]:
        p = -2 * self.coefficients[:, 2] / self.spread**2
        return self.coefficients[:, 1] / self.spread + p * self.centre, p

    def back(self, d_b: np.ndarray, d_p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From derivatives in the sampler to those in the kernel and the paths, (path, year)."""
        d_square = -2 * (d_p + d_b * self.centre) / self.spread**2
        dual = np.matvec(self.inverse, np.column_stack([0 * d_b, d_b / self.spread, d_square]))
        d_kernel = np.matvec(self.design, dual)

        def derivative(quadratic: np.ndarray) -> np.ndarray:
            return quadratic[:, 1:2] + 2 * self.u * quadratic[:, 2:3]

        d_u = self.residuals * derivative(dual) - d_kernel * derivative(self.coefficients)
        return d_kernel.T, d_u.T / self.spread


def _gradient(
    cells: Cells,
    rho: float,
    history: list[_Round],
    regressions: list[_Regression],
    weights: np.ndarray,
) -> Gradient:
    """Reverse-mode differentiation. `d_x` is the log-likelihood's derivative in `x`."""
    last, alpha = history[-1], cells.alpha
    d_kernel = np.broadcast_to(weights[:, None], last.paths.shape)
    d_paths = -d_kernel * (last.paths @ factor.precision(rho, last.paths.shape[1]))
    d_prior = -(last.paths * d_kernel).T @ last.paths / 2
    d_root = -np.diag(1 / np.diag(last.root))
    d_base, d_loadings, d_alpha = np.zeros(cells.base.shape), np.zeros(len(cells.loadings)), 0.0

    for number, drawn in reversed(list(enumerate(history))):
        scores = cells.counts - drawn.mean
        if alpha:
            scores /= 1 + alpha * drawn.mean
            in_alpha = np.log1p(alpha * drawn.mean) / alpha + scores - cells.counts
            d_alpha += np.sum(d_kernel * in_alpha.sum(axis=-1)) / alpha
        d_base += np.einsum("rt,rtu->tu", d_kernel, scores)
        d_loadings += np.tensordot(d_kernel * drawn.paths, scores)
        d_paths = d_paths + d_kernel * (scores @ cells.loadings)

        inverse = drawn.inverse_root
        d_b = inverse.T @ (inverse @ d_paths.sum(axis=0))
        d_root = d_root - np.tril((drawn.paths - drawn.centre).T @ d_paths @ inverse.T)
        inner = np.tril(drawn.root.T @ d_root)
        inner -= np.diag(np.diag(inner)) / 2
        d_precision = inverse.T @ inner @ inverse - np.outer(d_b, drawn.centre)
        d_prior += d_precision
        if number:
            d_kernel, d_paths = regressions[number - 1].back(d_b, np.diag(d_precision))
            d_root = np.zeros_like(d_root)

    d_rho = 2 * rho * np.diag(d_prior)[1:-1].sum() - np.trace(d_prior, 1) - np.trace(d_prior, -1)
    return Gradient(d_base, d_loadings, d_alpha, d_rho - rho / (1 - rho**2))
