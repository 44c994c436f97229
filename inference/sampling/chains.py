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
from ..graphs.points import evaluate, jittered_start
from .compiled import ready

if TYPE_CHECKING:
    import pymc as pm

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
    """A PyMC model made ready once, for any number of chains."""

    def __init__(self, graph: "pm.Model", run: Run, cores: int | None) -> None:
        self._graph, self._run, self._cores = graph, run, cores
        self._forward: dict[str, Any] = {}
        self._jittered, self._parts = jittered_start(graph)
        self._slices = {name: place for name, (place, _) in self._parts.items()}
        self._target = ready(graph, self._parts, self._jittered(0), run.swapper, tempered=False)
        self.size = self._target.size

    def density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density, (point,), and its gradient, (point, coordinate)."""
        prior, likelihood, slopes = self._target.density(points)
        return prior + likelihood, slopes

    def start(self, values: Mapping[str, Any]) -> np.ndarray:
        """An unconstrained point with these values, and PyMC's jittered ones elsewhere."""
        # A user's graph may lack some of the model's variables, or give them other ranges.
        free = {each.name for each in self._graph.free_RVs}
        given = dict(self._unconstrained(k, v) for k, v in values.items() if k in free)
        for _ in range(100):
            point = self._jittered(int(self._run.rng.integers(2**31)))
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

    def again(self, last: Chains, label: str, **settings: Any) -> Chains:
        """New chains from the ends of the `last` ones, in coordinates learnt from their draws."""
        from .whitening import Whitening

        learnt = Whitening.of_draws(np.concatenate(last.points), self.density)
        return self.sample(list(last.points[:, -1]), label, learnt, **settings)

    def sample(
        self, starts: Sequence[np.ndarray], label: str, learnt: Any = None, **settings: Any
    ) -> Chains:
        """One chain from each start, through any `learnt` whitening. `settings` are nutpie's."""
        import nutpie

        def chain(task: tuple[np.ndarray, int, Any], report: Report) -> tuple[xr.Dataset, Any]:
            start, seed, whitening = task
            compiled = self._target.for_nutpie()
            compiled = whitening.wrap(compiled) if whitening else compiled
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
            points = whitening.points(points) if whitening else points
            return stats[list(_STATS)].rename(_STATS).drop_attrs(), points

        tasks = [(start, int(self._run.rng.integers(2**31)), None) for start in starts]
        if learnt:
            settings["adaptation"] = "draw_diag"
            tasks = [(learnt.coordinates(start), seed, learnt) for start, seed, _ in tasks]
        elif settings.get("adaptation") == "laplace":
            settings["adaptation"] = "draw_diag"
            tasks = [self._whitened(start, seed) for start, seed, _ in tasks]
        show = self._run.progress
        found = in_threads(chain, tasks, label, cores=self._cores, progress=show)
        points = np.concatenate([points for _, points in found])
        stats = xr.concat([stats for stats, _ in found], "chain")
        stats = stats.assign_coords(chain=np.arange(len(points)))
        return Chains(self._target.variables(points), stats, points)

    def _whitened(self, start: np.ndarray, seed: int) -> tuple[np.ndarray, int, Any]:
        """A chain's task in the coordinates of the peak above `start`, if there is one."""
        from .whitening import Whitening

        if whitening := Whitening.near(start, self.density):
            z = self._run.rng.normal(0, 0.5, len(start))
            while not all(np.isfinite(x).all() for x in self.density(whitening.points(z)[None])):
                z /= 2
            return z, seed, whitening
        return start, seed, None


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
