"""The errors that innobayes raises. Every layer may import this module; it imports none."""

from collections.abc import Iterable
from difflib import get_close_matches


class InnobayesError(Exception):
    """The base of every error that innobayes raises on purpose.

    Examples
    --------
    >>> issubclass(ib.DataError, ib.InnobayesError)
    True
    """


class DataError(InnobayesError, ValueError):
    """The data cannot be used as they are.

    Examples
    --------
    >>> ib.Panel(frame.assign(year=1991), "company", "year")
    Traceback (most recent call last):
    innobayes.errors.DataError: ...
    """


class FormulaError(InnobayesError, ValueError):
    """A formula cannot be parsed, or holds something that formulas may not.

    Examples
    --------
    >>> ib.PanelRegression(panel, "patents ~ rd / sales")
    Traceback (most recent call last):
    innobayes.errors.FormulaError: ...
    """


class OptionError(InnobayesError, ValueError):
    """An argument, prior, method or study setting is not valid.

    Examples
    --------
    >>> ib.fit(model, "gmm")
    Traceback (most recent call last):
    innobayes.errors.OptionError: ...
    """


class EstimationError(InnobayesError, RuntimeError):
    """An estimator could not produce a result.

    A fit that ends without converging is no error: it comes back with `converged` false.

    Examples
    --------
    >>> try:
    ...     fit = ib.fit(model, "ml")
    ... except ib.EstimationError as error:
    ...     print(error)
    """


class FileError(InnobayesError, OSError):
    """A file cannot be read or written.

    Examples
    --------
    >>> ib.load("no such file.nc")
    Traceback (most recent call last):
    innobayes.errors.FileError: ...
    """


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """Say that `name` is no valid `kind`, with the nearest valid name and the choices."""
    choices = [str(choice) for choice in valid]
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} The choices are: {listing(choices, 30) or 'none'}."


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def require_choice(option: str, value: object, valid: Iterable[object]) -> None:
    """Refuse a value of `option` that is not among `valid`."""
    choices = list(valid)
    if not any(value == choice for choice in choices):
        raise OptionError(unknown(option, value, choices))


def require_count(option: str, value: object, least: int = 1) -> None:
    """Refuse a value of `option` that is not a whole number of at least `least`."""
    whole = getattr(value, "__index__", None)
    if isinstance(value, bool) or whole is None or whole() < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def require_level(level: object) -> None:
    """Refuse an interval's level that is not a probability."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
