"""A fit's main estimates as sentences, in the units of the data."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data_prep.formulas.formula import INTERCEPT
from ..inference.investment.derived import variance_decomposition
from ..inference.result import Fit
from ..inference.uncertainty import honesty
from ..models.game.model import InnovationGame
from ..models.investment.model import InvestmentFactorModel
from ..models.panel_var.model import PanelVAR
from ..models.system.model import RandomCoefficientSystem

_MOST = 6
_RISE = 0.1
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_GAME = {"R": "R&D", "F": "knowledge", "M": "knowledge of rivals", "Y": "output of the economy"}
_FIGURES = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Answer:
    """A sentence with a gap for one figure."""

    text: str
    """It has a null character where the figure goes."""
    figures: Sequence[float]
    """The estimate and the ends of its interval."""
    unit: str = ""
    signed: bool = True
    """Whether the figure is a change, so that its sign is the finding."""
    jackknifed: bool = False

    def number(self, value: float) -> str:
        noise = abs(value) < 1e-9 * np.nanmax(np.abs([0, *self.figures]))
        rounded = 0.0 if noise else float(f"{value:.3g}")
        return f"{rounded:{'+' * self.signed},.12g}".replace("-", "\N{MINUS SIGN}") + self.unit


@dataclass(frozen=True)
class _Slope:
    label: str
    outcome: str
    """As a formula writes it. A count is `log(count)`."""
    term: str
    rivals: Sequence[str] = ()
    """The equation's terms. Where another moves with this one, no one slope gives the effect."""
    subject: str = "{}"
    later: int = 0


def answers(fits: Mapping[str, Fit], level: float) -> tuple[str, list[str]]:
    """The first converged fit's name, and its findings with the other fits' range."""
    name = next((name for name, fit in fits.items() if fit.converged), next(iter(fits)))
    others = [_answers(fit, level) for key, fit in fits.items() if key != name and fit.converged]
    own, sentences = _answers(fits[name], level), []
    for each in own[:_MOST]:
        estimate, lower, upper = map(each.number, each.figures)
        before, _, after = each.text.partition("\0")
        interval = f"{100 * level:g}% {'jackknife ' * each.jackknifed}interval"
        known = np.isfinite(each.figures).all()
        doubt = f"{interval} {lower} to {upper}" if known else "no interval"
        text = f"{before}{estimate}{after} ({doubt})."
        if each.signed and each.figures[1] < 0 < each.figures[2]:
            text += " The data do not settle its sign."
        if rivals := [x.figures[0] for found in others for x in found if x.text == each.text]:
            ends = " to ".join(dict.fromkeys(each.number(end(rivals)) for end in (min, max)))
            text += f" The other {'fits give' if len(rivals) > 1 else 'fit gives'} {ends}."
        sentences.append(text)
    if len(own) > _MOST:
        sentences.append(f"The table of estimates has {len(own) - _MOST} more.")
    return name, sentences


def _answers(fit: Fit, level: float) -> list[Answer]:
    if isinstance(fit.model, InvestmentFactorModel) and not fit.changed_equations:
        return list(_shares(fit, level))
    table = fit.summary(level)[_FIGURES].assign(jackknifed=False)
    if (honest := honesty.beside(fit, level, table.index)) is not None:
        wider = (honest["upper"] - honest["lower"]) > (table["upper"] - table["lower"])
        table.loc[wider] = honest[_FIGURES].assign(jackknifed=True)
    slopes = [] if fit.changed_equations else _slopes(fit.model, table.index)
    found = [_in_words(each, table.loc[each.label], fit.model) for each in slopes]
    return found or [_plain(f"{label} is \0", row) for label, row in table.iterrows()]


def _shares(fit: Fit, level: float) -> Iterator[Answer]:
    table = 100 * variance_decomposition(fit, level=level)[_FIGURES]
    names = {"ds": "sales growth", "dr": "R&D growth", "dk": "capital growth", "q": "returns"}
    for variable, name in names.items():
        shock, news = ("y", "technology") if variable == "dr" else ("x", "profitability")
        text = f"News of {news} accounts for \0 of the variance of {name}"
        yield Answer(text, table.xs(variable).loc[shock].tolist(), "%", signed=False)


def _slopes(model: Any, labels: pd.Index) -> list[_Slope]:
    def of(variable: str, outcome: str, prefix: str = "", **more: Any) -> list[_Slope]:
        start = f"{variable}[{prefix}"
        terms = {x: x[len(start) : -1] for x in labels if x.startswith(start)}
        return [
            _Slope(label, outcome, term, list(terms.values()), **more)
            for label, term in terms.items()
            if term != INTERCEPT and not term.endswith("]")
        ]

    if isinstance(model, RandomCoefficientSystem):
        formulas, system = model.specification.formulas, model.system
        found = [
            x for name, f in formulas.items() for x in of("beta", f.response_name, f"{name}, ")
        ]
        return sorted(found, key=lambda each: each.term not in system.endogenous)
    if isinstance(model, PanelVAR):
        return [
            each
            for variable, subject in (("zeta_leader", "the leader's {}"), ("zeta", "its own {}"))
            for name in model.variables
            for each in of(variable, name, f"{name}, ", subject=subject, later=1)
        ]
    if isinstance(model, InnovationGame):
        found = of("innovation", "log(innovations)") + of("policy", "log(`R&D`)")
        return [replace(each, subject="game") for each in found if each.term != "s"]
    if not isinstance(formula := model.options.get("formula"), str):
        return []
    outcome = formula.partition("~")[0].strip()
    counted = model.options.get("family") in ("poisson", "negbin")
    return of("beta", f"log({outcome})" if counted else outcome)


def _plain(text: str, row: pd.Series) -> Answer:
    return Answer(text, row[_FIGURES].tolist(), signed=False, jackknifed=bool(row["jackknifed"]))


def _in_words(slope: _Slope, row: pd.Series, model: Any) -> Answer:
    outcome, outcome_logged, _ = _read(slope.outcome) or (slope.outcome, False, 0)
    if (read := _read(slope.term)) is None or _entangled(slope):
        return _plain(f"In the equation for {outcome}, the coefficient on {slope.term} is \0", row)
    name, logged, lag = read
    subject = _GAME.get(name, name) if slope.subject == "game" else slope.subject.format(name)
    step = np.log1p(_RISE) if logged else _step(model, name)
    cause = f"A rise of {_RISE:.0%}" if logged else f"A rise of {step:,.12g}"
    figures = step * row[_FIGURES].to_numpy(float)
    if outcome_logged:
        figures = 100 * np.expm1(figures.clip(max=50))
    periods = lag + slope.later
    when = {0: "", 1: " one period later"}.get(periods, f" {periods} periods later")
    text = f"{cause} in {subject} goes with a change of \0 in {outcome}{when}"
    return Answer(text, figures.tolist(), "%" * outcome_logged, jackknifed=bool(row["jackknifed"]))


def _read(term: str) -> tuple[str, bool, int] | None:
    """A term's variable in words, whether it is in logs, and its lag; None unless that simple."""
    logs, lag = [], 0
    while call := re.fullmatch(r"(lag|log|log1p)\((.+?)(?:, *(\d+))?\)", term):
        if call[1] == "lag":
            lag += int(call[3] or 1)
        else:
            logs.append(call[1])
        term = call[2]
    if len(logs) > 1 or not re.fullmatch(_NAME, term):
        return None
    return "one plus " * (logs == ["log1p"]) + term.strip("`"), bool(logs), lag


def _entangled(slope: _Slope) -> bool:
    """Whether a square, a product or another function of the same column is in the equation."""

    def columns(term: str) -> set[str]:
        return set(re.findall(rf"(?:{_NAME})(?![\w.(])", term))

    own = _read(slope.term)
    return any(
        columns(other) & columns(slope.term)
        and not (own and (read := _read(other)) and read[2] != own[2])
        for other in slope.rivals
        if other != slope.term
    )


def _step(model: Any, column: str) -> float:
    """A round change that is usual for a column: 1 for a dummy, or else a power of ten."""
    values = model.sample.frame.get(column)
    if (
        values is None
        or not pd.api.types.is_numeric_dtype(values)
        or values.dropna().isin([0, 1]).all()
    ):
        return 1.0
    spread = values.replace([np.inf, -np.inf], np.nan).std()
    return float(10 ** np.floor(np.log10(spread))) if spread > 0 else 1.0
