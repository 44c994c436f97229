"""Models of R&D, patents and spillovers, fitted the Bayesian and the classical way.

Names load on first use, so that the command line and the classical estimators start
without PyMC.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "errors": (
        "InnobayesError",
        "DataError",
        "EstimationError",
        "FileError",
        "FormulaError",
        "OptionError",
    ),
    "data_prep.panel": ("Panel",),
    "data_prep.reading": ("read_panel",),
    "models.priors": ("Prior",),
    "models.patents.model": ("LatentFactorPoisson",),
    "models.panel_var.model": ("PanelVAR",),
    "models.production.model": ("ProductionFunction",),
    "models.system.model": ("RandomCoefficientSystem",),
    "models.investment.model": ("InvestmentFactorModel",),
    "models.game.model": ("InnovationGame",),
    "models.production.firms": ("simulate_firms",),
    "models.game.industry": ("simulate_industry",),
    "inference.registry": ("fit",),
    "inference.result": ("Fit",),
    "inference.storage": ("load",),
    "inference.patents.intensities": ("intensities",),
    "inference.responses": ("impulse_responses",),
    "inference.panel_var.paper": ("leaders_and_followers",),
    "inference.production.productivity": ("productivity",),
    "inference.production.clustered": ("clustered_errors",),
    "inference.investment.derived": ("covariance_fit", "variance_decomposition"),
    "inference.investment.covariance_table": ("covariance_table",),
    "inference.system.specification": ("specification_tests",),
    "inference.system.shrinkage": ("shrinkage",),
    "inference.game.states": ("state_probabilities",),
    "inference.game.consistency": ("transition_check",),
    "inference.game.bbl": ("bbl",),
    "inference.game.tax_credit": ("tax_credit",),
    "diagnostics.responses": ("plot_impulse_responses",),
    "diagnostics.panel_var.plots": ("plot_leader_effects",),
    "diagnostics.production.plots": ("plot_elasticities",),
    "diagnostics.system.plots": ("plot_shrinkage",),
    "diagnostics.investment.plots": ("plot_covariances", "plot_variances"),
    "diagnostics.game.plots": (
        "plot_first_stage",
        "plot_transitions",
        "plot_marginal_profits",
        "plot_tax_credit",
    ),
    "diagnostics.sensitivity": ("sensitivity",),
    "diagnostics.calibration": ("calibrate",),
    "diagnostics.comparison": ("compare",),
    "diagnostics.checks": ("check",),
    "diagnostics.html_report": ("report",),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
_SUBPACKAGES = ("data_prep", "diagnostics", "examples", "inference", "models")
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
