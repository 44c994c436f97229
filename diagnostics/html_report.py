"""One HTML file with everything in it, which needs no network to open."""

import base64
import io
import os
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..data_prep.errors import OptionError
from ..data_prep.files.writing import replacing
from ..inference.display import format_statistic, format_table
from ..inference.result import Fit
from .checks import check
from .comparison import Comparison, bases, compare, stacked, with_jackknives
from .figures import Exhibit, exhibits
from .findings import Findings
from .power_scaling import can_scale
from .sensitivity import Sensitivity, sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def report(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    description: str = "",
    level: float = 0.95,
    extra: Sequence[Exhibit | Findings] = (),
) -> Path:
    """Write the comparison, each fit's checks and warnings, and the models, to `path`.

    Bayesian fits get power-scaling, and LOO if they are different models of the same data.
    `extra` takes exhibits, and results of `placebo`, `influence`, `sensitivity` and `calibrate`.
    """
    import jinja2

    comparison = compare(fits, level=level)
    named = comparison.fits
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"png": _png, "table": _table, "statistic": format_statistic}
    environment.tests["frame"] = lambda value: isinstance(value, pd.DataFrame)
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    models: dict[str, list[str]] = {}
    for name, fit in named.items():
        models.setdefault("\n".join([repr(fit.model), *fit.model.panel.notes]), []).append(name)
    with replacing(path) as temporary:
        page = environment.from_string(template).render(
            title=title or " and ".join({fit.model._title: 0 for fit in named.values()}),
            description=description,
            comparison=comparison,
            shown=stacked(with_jackknives(comparison)),
            bases=bases(comparison),
            exhibits=[*exhibits(named), *_diagnoses(comparison, extra)],
            checks={name: check(fit) for name, fit in named.items()},
            models=models,
        )
        temporary.write_text(page, encoding="utf-8")
    return Path(path).expanduser()


def _diagnoses(comparison: Comparison, extra: Sequence[Exhibit | Findings]) -> list[Exhibit]:
    found: list[Exhibit | Findings] = []
    done = [id(fit) for x in extra if isinstance(x, Sensitivity) for fit in x.fits.values()]
    bayesian = {name: fit for name, fit in comparison.fits.items() if can_scale(fit)}
    if left := {name: fit for name, fit in bayesian.items() if id(fit) not in done}:
        found.append(sensitivity(left, progress=False))
    if len({repr(fit.model) for fit in bayesian.values()}) > 1:
        try:
            found.append(comparison.ranking)
        except OptionError as error:
            found.append(Exhibit("Predictive comparison", pd.DataFrame(), str(error)))
    sections = []
    for each in [*found, *extra]:
        if not isinstance(each, Exhibit | Findings):
            raise OptionError(
                "extra takes results of placebo, influence, sensitivity or calibrate, not "
                f"{each!r:.60}."
            )
        sections += each.exhibits() if isinstance(each, Findings) else [each]
    return sections


def _png(figure: "Figure") -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _table(frame: pd.DataFrame) -> Any:
    from markupsafe import Markup

    return Markup(format_table(frame).to_html(border=0, index_names=False, escape=True))
