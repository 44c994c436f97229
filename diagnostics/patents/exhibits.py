"""The patent model's section of the report."""

from collections.abc import Mapping

from ...inference.patents.intensities import intensities
from ...inference.result import Fit
from ...models.patents.model import LatentFactorPoisson
from ..figures import Exhibit, exhibitor, new_figure, plain


@exhibitor(LatentFactorPoisson)
def factor_paths(fits: Mapping[str, Fit]) -> list[Exhibit]:
    """The smoothed and filtered factor of each fit that has one."""
    paths = {n: intensities(f, 100).factor for n, f in fits.items() if "rho" in f.parameters}
    if not paths:
        return []
    simulated = any(fit.model.panel.simulated for fit in fits.values())
    figure, axes = new_figure(1, 2, (9.5, 3.2), simulated=simulated, sharey=True)
    titles = {"smoothed": "Smoothed: given all years", "filtered": "Filtered: given earlier years"}
    for panel, (kind, title) in zip(axes.flat, titles.items(), strict=True):
        for name, path in paths.items():
            path = path.set_axis(fits[name].model.panel.calendar.time(path.index))
            mean, sd = path[kind], path[f"{kind}_sd"]
            (line,) = panel.plot(mean, label=plain(name))
            panel.fill_between(path.index, mean - sd, mean + sd, color=line.get_color(), alpha=0.15)
        panel.set_title(title, fontsize=10)
        panel.locator_params(axis="x", integer=True)
    axes[0, 0].set_ylabel("l[t]")
    axes[0, 0].legend(frameon=False)
    caption = (
        "Means, with one standard deviation on each side. A classical band takes the parameters "
        "as known. A Bayesian band includes doubt about the factor's level, which the firm "
        "effects absorb, so it is much wider than the doubt about year-to-year changes."
    )
    return [Exhibit("The latent factor", figure, caption)]
