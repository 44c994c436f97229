"""What speaks against some fits: each point once, and the gravest first."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..data_prep.errors import listing
from ..models.cautions import Caution
from .checks import Check
from .figures import Exhibit

HEADINGS = (
    "The estimates may be wrong",
    "The intervals may be wrong",
    "The model or its priors need a second look",
    "Good to know",
)
_GRAVE, _INTERVALS, _MODEL, _NOTE = range(4)
_CODES = {
    _GRAVE: "not_converged not_identified weak_instruments explosive bias biased",
    _INTERVALS: (
        "narrow narrow_posterior industry_regressor dependent_rows few_clusters few_draws boundary "
        "singular weakly_identified several_modes few_starts failed_draws simulation_error"
    ),
    _NOTE: "left_out redundant singletons separation interpretation labels imposed movers",
}
_RANKS = {code: rank for rank, codes in _CODES.items() for code in codes.split()}


@dataclass(frozen=True)
class Concern:
    """A warning, or a list of failed checks."""

    rank: int
    """Its place in `HEADINGS`. A warning of an unknown kind is one about the model."""
    text: str
    fits: Sequence[str]


def concerns(checks: Mapping[str, Check], exhibits: Sequence[Exhibit]) -> list[Concern]:
    """The fits' warnings, and the names of the checks that they or the `exhibits` fail."""
    found: dict[tuple[int, str], list[str]] = {}
    for name, check in checks.items():
        assert check.fit is not None
        failed = [x for x in check.verdicts if not x.passed and x.name != "Warning"]
        said = {each.message for each in failed} if check.fit.bayesian else ()
        warnings = [Caution.of(text) for text in check.fit.warnings if text not in said]
        points = [(_RANKS.get(each.code, _MODEL), str(each)) for each in warnings]
        predictive = [each.name for each in failed if "predictive" in each.name.lower()]
        if others := [each.name for each in failed if each.name not in predictive]:
            points.insert(0, (_GRAVE, _failures(others)))
        elif not check.fit.converged and not any(rank == _GRAVE for rank, _ in points):
            points.insert(0, (_GRAVE, "It did not converge."))
        if predictive:
            points.append((_MODEL, _failures(predictive)))
        for point in dict.fromkeys(points):
            found.setdefault(point, []).append(name)
    for exhibit in exhibits:
        for verdict in (each for each in exhibit.verdicts if not each.passed):
            owner, _, kind = verdict.name.rpartition(", ")
            if owner in checks:
                found.setdefault((_MODEL, _failures([kind])), []).append(owner)
            else:
                found[_MODEL, f"{exhibit.title}. {_failures([verdict.name])}"] = []
    return sorted((Concern(*point, fits) for point, fits in found.items()), key=lambda x: x.rank)


def overall(name: str, found: Sequence[Concern]) -> tuple[str, str]:
    """A style, and a sentence on how far to trust the fit `name`."""
    ranks = {each.rank for each in found if name in each.fits or not each.fits} - {_NOTE}
    if _GRAVE in ranks:
        return "fail", f"Do not rely on the answer by {name} until the first points below are met."
    if ranks:
        about = {_INTERVALS: "its intervals", _MODEL: "how well the model suits the data"}
        doubts = " and about ".join(about[rank] for rank in sorted(ranks))
        return "care", f"Read the answer by {name} with care: there are doubts about {doubts}."
    return "pass", f"No check or warning speaks against the answer by {name}."


def _failures(names: Sequence[str]) -> str:
    short = (name.removeprefix("Posterior predictive, ") for name in names)
    return f"Failed check{'s' * (len(names) > 1)}: {listing(short, 12)}."
