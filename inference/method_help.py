"""What a model's methods do, and which options they take."""

import inspect
import textwrap

from ..models.base import Model
from .estimators import methods, settings_for

_ERROR_OPTIONS = "`errors`, `cluster` and `lags` choose the standard errors, as in `Fit.summary`."


def method_help(model: Model, method: str | None = None) -> None:
    """Print what each of a model's methods does, with its options and their defaults.

    Parameters
    ----------
    model
        The model. Some defaults depend on its options and its data.
    method
        One method's name; by default all of them.

    Examples
    --------
    >>> ib.method_help(model, "ml")
    ib.fit(model, 'ml', errors='jackknife', cluster=None, lags=None)
    ...
    """
    available = methods(model)
    pages = []
    for name in available if method is None else [method]:
        defaults = settings_for(model, name, {})
        call = ", ".join([repr(name), *(f"{key}={value!r}" for key, value in defaults.items())])
        text = inspect.getdoc(available[name].function) or ""
        if "errors" in defaults:
            text += f"\n\n{_ERROR_OPTIONS}"
        call = textwrap.fill(f"ib.fit(model, {call})", 100, subsequent_indent=" " * 7)
        pages.append(f"{call}\n{textwrap.indent(text, '    ')}")
    print(*pages, sep="\n\n")
