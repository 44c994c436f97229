"""NUTS for any number of panel VARs of one shape, compiled once.

The density is that of `PanelVAR.build`, with the data, the priors' arguments and a linear change
of coordinates all left open. Each data set is sampled in coordinates whitened at its posterior's
peak, so a short warm-up will do.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from ...models.compiler import load_compiler
from ...models.panel_var import starts
from ...models.panel_var.layout import LOGGED
from ...models.panel_var.model import PanelVAR
from ...models.panel_var.objective import Objective, Peak, climb, whiten
from ..estimators import Run
from ..sampling import modes
from ..sampling.chains import Sampler

_STARTS = 5
_NEGLIGIBLE_LOG_MASS = 10


class ReusableSampler(Sampler):
    """Samples any model with the variables, options and kinds of prior of `like`."""

    def __init__(self, like: PanelVAR, cores: int | None) -> None:
        load_compiler()
        import pymc as pm
        import pytensor.tensor as pt

        from ...models.panel_var.collapsed import density

        layout, size = like.layout, len(like.layout.places)
        self._logged = layout.among(*LOGGED, "nu")
        self._soft = layout.among("effect_scale", "common_sigma", "common_level")
        self._rho, self._nu = layout.among("common_rho"), layout.among("nu")
        with pm.Model() as graph:
            data = {name: pm.Data(name, value) for name, value in self._data(like).items()}
            point = data["centre"] + data["root"] @ pm.Flat("step", shape=size)
            point = pt.specify_shape(point, size)
            normal = pt.switch(self._soft, data["width"] * pt.softplus(point), point)
            vector = data["units"] * pt.switch(self._logged, pt.exp(point * self._logged), normal)
            jacobian = self._logged * point - self._soft * pt.softplus(-point)
            if not like.plain:
                vector = pt.switch(self._rho, pt.tanh(point), vector)
                jacobian += self._rho * 2 * (point - pt.softplus(2 * point))
            theta = (layout.affine[0] + vector @ data["matrix"]).reshape(layout.shape)
            pm.Potential("jacobian", jacobian.sum())
            for name, prior in like.priors.items():
                arguments = {key: data[f"{name}_{key}"] for key in prior.arguments}
                law = getattr(pm, prior.distribution).dist(**arguments)
                own = vector[np.flatnonzero(layout.among(name))]
                pm.Potential(f"{name}_prior", pm.logp(law, own).sum())
            arrays = (each for name, each in data.items() if name.startswith("array"))
            pm.Potential("X", density(like)(theta, *arrays)[0])
            pm.Deterministic("vector", vector)
            pm.Deterministic("zeta", vector[: len(layout.variables) ** 2])
        super().__init__(graph, Run(np.random.default_rng(0), progress=False), cores)

    def use(self, model: PanelVAR) -> None:
        """Turn to this model's posterior, in coordinates that are not whitened."""
        self._set(**self._data(model))

    def posterior(
        self, model: PanelVAR, rng: np.random.Generator, *, chains: int, draws: int, **settings: Any
    ) -> list[modes.Mode]:
        """The modes of the model's posterior, whose draws hold the parameters as `vector`."""
        self.use(model)
        self._run = Run(rng, progress=False)
        peaks = self._peaks(model)
        roots = [whiten(peak.curvature, floor=0.5)[0] for peak in peaks]
        self._set(centre=peaks[0].point, root=roots[0])
        runs = []
        for peak, root in zip(peaks, roots, strict=True):
            near = peak.point + rng.standard_normal((chains, len(root))) @ root.T
            starts = np.linalg.solve(roots[0], (near - peaks[0].point).T).T
            runs.append(self.sample(list(starts.copy()), "", draws=draws, **settings))
        return modes.weigh(runs, ["zeta"], self.density, rng)

    def _peaks(self, model: PanelVAR) -> list[Peak]:
        """The distinct peaks that may matter, by Laplace's approximation, heaviest first."""

        def density(point: np.ndarray) -> tuple[float, np.ndarray]:
            (value,), (gradient,) = self.density(point[None])
            finite = np.isfinite(value) and np.isfinite(gradient).all()
            return (float(value), gradient.copy()) if finite else (-np.inf, 0 * point)

        starts = Objective(model).starts(_STARTS, self._run.rng)
        scaled = starts[:, self._soft] / self._graph["width"].get_value()[self._soft]
        starts[:, self._soft] = scaled + np.log(-np.expm1(-scaled))
        starts[:, self._nu] = -2 * np.log(starts[:, self._nu])
        peaks = [climb(density, start, tolerance=0.1) for start in starts]
        roots = [whiten(peak.curvature, floor=0.5)[0] for peak in peaks]
        masses = np.array(
            [p.height + np.linalg.slogdet(r)[1] for p, r in zip(peaks, roots, strict=True)]
        )
        zeta, kept = model.layout.among("zeta"), list[Peak]()
        for at in np.argsort(-masses):
            errors = np.linalg.norm(roots[at], axis=1)
            new = all((np.abs(peaks[at].point - p.point) > 2 * errors)[zeta].any() for p in kept)
            if new and masses[at] > logsumexp(masses) - _NEGLIGIBLE_LOG_MASS:
                kept.append(peaks[at])
        return kept

    def _data(self, model: PanelVAR) -> dict[str, np.ndarray]:
        layout, objective = model.layout, Objective(model)
        units, size = objective.units, len(objective.units)
        priors = {
            f"{name}_{key}": np.broadcast_to(value, layout.free[name][1].shape).flatten()
            for name, prior in model.priors.items()
            for key, value in prior.arguments.items()
        }
        faint = starts.faint_scales(model.data, layout, len(model.industries))
        near = starts.scattered(model.data, layout, 1, np.random.default_rng(0))[0]
        return {
            **{f"array_{at}": x for at, x in enumerate(objective.products.for_sampling(near))},
            "matrix": layout.affine[1],
            "units": units,
            "width": layout.flatten(dict.fromkeys(layout.free, 1.0) | faint) / units,
            **priors,
            "centre": np.zeros(size),
            "root": np.eye(size),
        }

    def _set(self, **data: np.ndarray) -> None:
        from ..sampling.tape.program import Taped

        for name, value in data.items():
            shared = self._graph[name]
            shared.set_value(np.ascontiguousarray(value, dtype=shared.dtype))
        self._target = Taped(self._graph, self._parts)
