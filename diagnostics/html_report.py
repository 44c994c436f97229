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
from ..inference.estimators import methods
from ..inference.result import Fit
from ..models.base import Model
from .answers import answers
from .checks import check
from .comparison import Comparison, bases, compare, stacked, with_jackknives
from .concerns import HEADINGS, concerns, overall
from .figures import Exhibit, exhibits
from .findings import Findings
from .foreign import is_foreign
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
    """Write one HTML file that opens with the answer in words, and whether to trust it.

    The equations, the sample and the priors follow, then the estimates, each fit's checks and the
    model's own plots. Bayesian fits get power-scaling, and LOO if they are of different models.

    Parameters
    ----------
    fits
        One fit, a list, or a mapping from names to fits. The first that converged gives the answer.
    path
        The file to write. It needs no network and no other file to open.
    title, description
        The heading, and a paragraph about the study.
    level
        The intervals' probability.
    extra
        Results of `placebo`, `influence`, `sensitivity` and `calibrate`, to add as sections.

    Returns
    -------
    Path
        The file.

    Examples
    --------
    >>> model = ib.PanelRegression(example_panel(), "patents ~ log(rd) | firm + year", "poisson")
    >>> ib.report(ib.fit(model, "ml"), "report.html").name
    'report.html'
    """
    import jinja2

    comparison = compare(fits, level=level)
    named = comparison.fits
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"png": _png, "table": _table, "statistic": format_statistic}
    environment.tests["frame"] = lambda value: isinstance(value, pd.DataFrame)
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    sections = [*exhibits(named), *_diagnoses(comparison, extra)]
    checks = {name: check(fit) for name, fit in named.items()}
    main, sentences = answers(named, level)
    doubts = concerns(checks, sections)
    with replacing(path) as temporary:
        page = environment.from_string(template).render(
            title=title or " and ".join({fit.model._title: 0 for fit in named.values()}),
            description=description,
            main=main,
            answers=sentences,
            assumption=_assumption(named[main]),
            overall=overall(main, doubts),
            concerns=doubts,
            headings=HEADINGS,
            models=_models(named),
            comparison=comparison,
            shown=stacked(with_jackknives(comparison)),
            bases=bases(comparison),
            exhibits=sections,
            checks=checks,
        )
        temporary.write_text(page, encoding="utf-8")
    return Path(path).expanduser()


def _assumption(fit: Fit) -> str:
    method = None if fit.bayesian else methods(fit.model).get(fit.method)
    return (method and method.assumes) or fit.model.assumption


def _models(fits: Mapping[str, Fit]) -> list[dict[str, Any]]:
    """Each distinct model's fits, equations, sample and, if a fit uses them, priors."""
    groups: dict[tuple[str, ...], dict[str, Fit]] = {}
    for name, fit in fits.items():
        groups.setdefault((repr(fit.model), *fit.model.panel.notes), {})[name] = fit
    found = []
    for group in groups.values():
        fit = next(iter(group.values()))
        model, own_text = fit.model, type(fit.model).__repr__ is not Model.__repr__
        sample = [] if is_foreign(fit) else [x.strip() for x in repr(model.sample).splitlines()]
        bayesian = any(each.bayesian for each in group.values())
        found.append(
            {
                "names": list(group),
                "equations": repr(model) if own_text else f"{model._heading}\n\n{model.notation}",
                "sample": sample,
                "notes": model.panel.notes,
                "priors": model.priors if bayesian else {},
                "chosen": model.chosen_priors,
            }
        )
    return found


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
