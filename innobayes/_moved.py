"""Import paths of release 0.1.0 that now lead elsewhere, so that its programs keep working."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each earlier module, and those that hold its names.
MOVED = {
    "data_prep.channels": "data_prep.measures.channels",
    "data_prep.cleaning": "data_prep.measures.cleaning",
    "data_prep.expression": "data_prep.formulas.expression",
    "data_prep.formula": "data_prep.formulas.formula",
    "data_prep.inspection": "data_prep.files.inspection",
    "data_prep.knowledge": "data_prep.measures.knowledge",
    "data_prep.leaders": "data_prep.measures.leaders",
    "data_prep.location": "data_prep.patents.location",
    "data_prep.patent_counts": "data_prep.patents.counts",
    "data_prep.patent_data": "data_prep.patents.data",
    "data_prep.patent_files": "data_prep.patents.readers",
    "data_prep.patent_simulator": "data_prep.patents.simulator",
    "data_prep.pools": "data_prep.measures.pools",
    "data_prep.proximity": "data_prep.measures.proximity",
    "data_prep.reading": "data_prep.files.reading",
    "data_prep.stocks": "data_prep.measures.stocks",
    "data_prep.truncation": "data_prep.patents.truncation",
    "inference.bridge": "inference.sampling.bridge",
    "inference.chains": "inference.sampling.chains",
    "inference.checkpoints": "inference.execution.checkpoints",
    "inference.convergence": "inference.sampling.convergence",
    "inference.geometry": "inference.sampling.geometry",
    "inference.modes": "inference.sampling.modes",
    "inference.nuts": "inference.sampling.nuts",
    "inference.panel_var.objective": "models.panel_var.objective",
    "inference.parallel": "inference.execution.parallel",
    "inference.particles": "inference.sampling.particles",
    "inference.posterior": "inference.sampling.posterior inference.graphs.evaluation",
    "inference.prior_draws": "inference.graphs.prior_draws",
    "inference.production.clustered": "inference.clustered",
    "inference.smc": "inference.sampling.smc",
    "inference.swapping": "inference.graphs.programs inference.graphs.points",
    "inference.threads": "inference.execution.threads",
    "models.game.checks": "models.game.validation",
    "models.game.draws": "models.game.predictive",
    "models.game.graph": "models.game.collapsed",
    "models.game.op": "models.game.ops",
    "models.investment.draws": "models.investment.predictive",
    "models.investment.graph": "models.investment.collapsed",
    "models.panel_var.checks": "models.panel_var.validation models.panel_var.predictive",
    "models.panel_var.graph": "models.panel_var.collapsed",
    "models.panel_var.guesses": "models.panel_var.starts",
    "models.panel_var.kernel": "models.panel_var.likelihood",
    "models.patents.counts": (
        "models.patents.data models.patents.likelihood models.patents.validation"
    ),
    "models.patents.draws": "models.patents.predictive",
    "models.patents.graph": "models.patents.collapsed",
    "models.production.draws": "models.production.predictive models.production.validation",
    "models.production.graph": "models.production.collapsed",
    "models.production.system": "models.production.likelihood",
    "models.system.draws": "models.system.predictive",
    "models.system.graph": "models.system.collapsed",
    "models.system.identification": "models.system.validation",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and module in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(MOVED[module.__name__.partition(".")[2]].split()):
            names = vars(import_module(f"{__package__}.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def install() -> None:
    """Let Python find the earlier paths, once it has found no file there."""
    sys.meta_path.append(_Forwarder())
