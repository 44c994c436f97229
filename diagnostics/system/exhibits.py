"""The random-coefficient system's section of the report."""

from collections.abc import Mapping

from ...inference.result import Fit
from ...inference.system.specification import specification_tests
from ...models.system.model import RandomCoefficientSystem
from ..figures import Exhibit, exhibitor
from .plots import plot_delta, plot_shrinkage


@exhibitor(RandomCoefficientSystem)
def system_exhibits(fits: Mapping[str, Fit]) -> list[Exhibit]:
    """Shrinkage and total effects from the first fit that has them, Delta, and the tests."""
    found = []
    if grouped := {name: fit for name, fit in fits.items() if "group_beta" in fit.variables}:
        name, fit = next(iter(grouped.items()))
        found += [
            Exhibit(
                f"Each group's own and partly pooled slopes ({name})",
                plot_shrinkage(fit),
                "95% intervals, for at most twelve slopes. An own regression also estimates the "
                "endogenous regressors' coefficients from that group alone, so a partly pooled "
                "value need not lie between it and the mean.",
            ),
            Exhibit(
                "How much of Delta is filled",
                plot_delta(grouped),
                "Eigenvalues of Delta's correlations. A zero is a combination of coefficients "
                "that the fit takes as equal in all groups.",
            ),
        ]
    for name, fit in fits.items():
        if "total_effect" in fit.variables:
            table = fit.summary(var_names="total_effect")[["estimate", "se", "lower", "upper"]]
            table = table[table["estimate"].abs() > 1e-12 * table["estimate"].abs().max()]
            caption = (
                "On each endogenous variable, of each exogenous one, after all feedback. Effects "
                "that the equations rule out are left out."
            )
            found.append(Exhibit(f"Total effects ({name})", table, caption))
            break
    caption = "A first-stage F under 10 is weak. A small p rejects the hypothesis."
    return found + [
        Exhibit(f"Specification tests ({name})", specification_tests(fit), caption)
        for name, fit in fits.items()
        if "tests" in fit.idata
    ]
