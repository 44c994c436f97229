"""NUTS chains from nutpie, each from its own starting point and seed."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...data_prep.errors import EstimationError
from ..estimators import Run
from ..execution.threads import Report, in_threads
from ..swapping import Program, evaluate, jittered_start, split_point

if TYPE_CHECKING:
    import pymc as pm

_POINT = ["point_raw", "point_raw_dim_0"]
_STATS = {
    "diverging": "diverging",
    "logp": "lp",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "depth": "tree_depth",
}


@dataclass(frozen=True)
class Chains:
    """Draws in the model's terms and in the sampler's."""

    posterior: xr.Dataset
    stats: xr.Dataset
    points: np.ndarray
    """(chain, draw, coordinate), unconstrained."""

    def take(self, chain: np.ndarray, draw: np.ndarray) -> "Chains":
        """New chains whose draws are those at the given positions, both (chain, draw)."""

        def pick(dataset: xr.Dataset) -> xr.Dataset:
            dataset = dataset.drop_vars(["chain", "draw"])
            variables = {k: (v.dims, v.to_numpy()[chain, draw]) for k, v in dataset.items()}
            numbers = {"chain": np.arange(len(chain)), "draw": np.arange(chain.shape[1])}
            return xr.Dataset(variables, {**dataset.coords, **numbers})

        return Chains(pick(self.posterior), pick(self.stats), self.points[chain, draw])

    @classmethod
    def join(cls, parts: Sequence["Chains"]) -> "Chains":
        """The parts' chains side by side."""
        points = np.concatenate([part.points for part in parts])

        def stack(datasets: list[xr.Dataset]) -> xr.Dataset:
            return xr.concat(datasets, "chain").assign_coords(chain=np.arange(len(points)))

        return cls(stack([p.posterior for p in parts]), stack([p.stats for p in parts]), points)


class Sampler:
    """A PyMC model compiled once, for any number of chains."""

    def __init__(self, graph: "pm.Model", run: Run, cores: int | None) -> None:
        import nutpie

        self._graph, self._run, self._cores = graph, run, cores
        self._forward: dict[str, Any] = {}
        self._swapped: np.ndarray | None = None
        if run.swapper is None:
            self._compiled = nutpie.compile_pymc_model(graph)
            self._slices = dict(zip(*self._compiled.shape_info[:2], strict=True))
        else:
            (compiled, parts), self._swapped = run.swapper.compiled(graph, "nuts", _compile_open)
            self._slices = {name: place for name, (place, _) in parts.items()}
            self._compiled = (
                compiled.with_data(data=self._swapped) if self._swapped.size else compiled
            )

    def density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density, (point,), and its gradient, (point, coordinate)."""
        if self._swapped is not None:
            for shared in self._compiled.logp_func.get_shared():
                shared.set_value(self._swapped)
        pairs = [[np.array(x) for x in self._compiled.logp_func(point)] for point in points]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

    def start(self, values: Mapping[str, Any]) -> np.ndarray:
        """An unconstrained point with these values, and PyMC's jittered ones elsewhere."""
        # A user's graph may lack some of the model's variables, or give them other ranges.
        free = {each.name for each in self._graph.free_RVs}
        given = dict(self._unconstrained(k, v) for k, v in values.items() if k in free)
        for _ in range(100):
            point = self._compiled.initial_point_func(int(self._run.rng.integers(2**31)))
            for name, value in given.items():
                if value.size in (1, point[self._slices[name]].size) and np.isfinite(value).all():
                    point[self._slices[name]] = value
            if all(np.isfinite(part).all() for part in self.density(point[None])):
                return point
        raise EstimationError(
            "NUTS found no starting point with a finite density. Check the priors' scales "
            "against the units of the data."
        )

    def _unconstrained(self, name: str, value: Any) -> tuple[str, np.ndarray]:
        variable = self._graph[name]
        if (transform := self._graph.rvs_to_transforms[variable]) is not None:
            if name not in self._forward:
                given = variable.type()
                self._forward[name] = given, transform.forward(given, *variable.owner.inputs)
            given, forward = self._forward[name]
            try:
                (value,) = evaluate([forward], {given: np.asarray(value, dtype=float)})
            except ValueError:  # It has another shape in a user's graph.
                value = np.empty(0)
        return self._graph.rvs_to_values[variable].name, np.ravel(value)

    def sample(self, starts: Sequence[np.ndarray], label: str, **settings: Any) -> Chains:
        """One chain from each start. `settings` are nutpie's."""
        import nutpie

        def chain(task: tuple[np.ndarray, int, Any], report: Report) -> Chains:
            start, seed, whitening = task
            compiled = whitening.wrap(self._compiled) if whitening else self._compiled
            share = [0.0]

            def note(progress: Sequence[Any]) -> None:
                share[0] = progress[0].finished_draws / progress[0].total_draws

            sampler = nutpie.sample(
                dataclasses.replace(compiled, initial_point_func=lambda _: start.copy()),
                **settings,
                seed=seed,
                chains=1,
                cores=1,
                blocking=False,
                save_warmup=False,
                store_unconstrained=True,
                progress_bar=False,
                progress_callback=note,
            )
            trace = _wait(sampler, lambda: report(share[0]))
            stats = trace["sample_stats"].to_dataset()
            points = stats["unconstrained_draw"].to_numpy()
            return Chains(
                trace["posterior"].to_dataset().drop_vars(_POINT, errors="ignore").drop_attrs(),
                stats[list(_STATS)].rename(_STATS).drop_attrs(),
                whitening.points(points) if whitening else points,
            )

        tasks = [(start, int(self._run.rng.integers(2**31)), None) for start in starts]
        if settings.get("adaptation") == "laplace":
            settings["adaptation"] = "draw_diag"
            tasks = [self._whitened(start, seed) for start, seed, _ in tasks]
        show = self._run.progress
        return Chains.join(in_threads(chain, tasks, label, cores=self._cores, progress=show))

    def _whitened(self, start: np.ndarray, seed: int) -> tuple[np.ndarray, int, Any]:
        """A chain's task in the coordinates of the peak above `start`, if there is one."""
        from .whitening import Whitening

        if whitening := Whitening.near(start, self.density):
            z = self._run.rng.normal(0, 0.5, len(start))
            while not all(np.isfinite(x).all() for x in self.density(whitening.points(z)[None])):
                z /= 2
            return z, seed, whitening
        return start, seed, None


def _compile_open(program: Program) -> Any:
    """nutpie's form of a program: a stand-in model with one flat variable and one data vector."""
    import nutpie
    import pymc as pm

    graph = program.tracing.graph
    start, slices = jittered_start(graph)
    with pm.Model(coords=graph.coords) as model:
        data = pm.Data("data", program.data(program.tracing))
        point = pm.Flat(_POINT[0], shape=len(start(0)))
        prior, likelihood, *named = program.outputs(split_point(point, slices), data)
        pm.Potential("density", prior + likelihood)
        for name, value in zip(program.tracing.names, named, strict=True):
            pm.Deterministic(name, value, dims=graph.named_vars_to_dims.get(name))
    compiled = nutpie.compile_pymc_model(model)
    return dataclasses.replace(compiled, initial_point_func=start), slices


def _wait(sampler: Any, report: Any) -> xr.DataTree:
    while True:
        try:
            return sampler.wait(timeout=0.2)
        except TimeoutError:
            pass
        except RuntimeError as error:
            raise EstimationError(f"NUTS stopped: {error}") from error
        try:
            report()
        except BaseException:
            sampler.cancel()
            raise
