"""Numbers, ids and missing values, as people and spreadsheets spell them."""

import string
import unicodedata

import pandas as pd

from .errors import DataError

MISSING = (
    *("", ".", "na", "n/a", "#n/a", "#na", "n.a.", "null", "nan", "<na>", "._"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
    *(f".{letter}" for letter in string.ascii_lowercase),
)
"""In lower case."""
_OTHER = {".": ",", ",": "."}


def folded(name: object) -> str:
    """A header without its case, its spaces, and the way its accents are stored."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def same_name(first: object, second: object) -> bool:
    """Whether two headers are the same once folded."""
    return folded(first) == folded(second)


def as_text(cells: pd.Series) -> pd.Series:
    """Cells as trimmed text. A spreadsheet's 1004.0 is 1004."""
    if cells.dtype == object:
        cells = cells.map(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x)
    return cells.astype(str).str.strip().fillna("")


def without_missing(text: pd.Series) -> pd.Series:
    """`text` with every spelling of a missing value made missing."""
    return text.mask(text.str.lower().isin(MISSING))


def as_ids(text: pd.Series) -> pd.Series:
    """Integers where that loses nothing, such as a leading zero; text otherwise."""
    # Spellings that look the same must not split a firm in two.
    text = text.str.replace("\u00a0", " ").str.normalize("NFC")
    if text.dropna().str.fullmatch(r"(0|[1-9][0-9]{0,14})([.,]0)?").all():
        whole = pd.to_numeric(text.str.replace("[.,]0$", "", regex=True))
        return whole.astype("Int64" if text.hasnans else "int64")
    return text


class NumberColumn:
    """A column of text, read both with a decimal point and with a decimal comma."""

    def __init__(self, name: str, text: pd.Series) -> None:
        self.name, self.text = name, text
        dressed = text.str.contains("[^-+.,0-9]")
        self._clean = text.mask(dressed, _undressed(text[dressed])) if dressed.any() else text
        self._fits = {mark: self._clean.str.fullmatch(_number(mark)) for mark in _OTHER}

    def evidence(self, decimal: str) -> int:
        """How many values can only be read with this decimal mark."""
        return int((self._fits[decimal] & ~self._fits[_OTHER[decimal]]).sum())

    def read(self, decimal: str | None, points_are_decimal: bool) -> pd.Series:
        """Numbers if every value is one. Otherwise text, which a model refuses with the row.

        Without `decimal`, the column's own values must settle it, except that 1.234 has a
        decimal point where `points_are_decimal`.
        """
        fits = self._fits["."] | self._fits[","]
        if 2 * fits.sum() < self.text.count() or self.text.str.fullmatch("0[0-9]+").any():
            return self.text
        decimal = decimal or self._own_decimal(points_are_decimal)
        plain = self._clean.str.replace(_OTHER[decimal], "").str.replace(decimal, ".")
        stray = self.text.notna() & ~self._fits[decimal]
        if stray.any():
            return plain.mask(stray, self.text)
        whole = plain.str.fullmatch("-?[0-9]{1,15}").all()
        return plain.astype("int64" if whole else float)

    def doubtful(self, points_are_decimal: bool) -> pd.Series:
        """A mask of the values whose mark may be a decimal or a thousands separator."""
        marked = self._clean.str.contains("," if points_are_decimal else "[.,]")
        return self._fits["."] & marked & (not (self.evidence(".") or self.evidence(",")))

    def _own_decimal(self, points_are_decimal: bool) -> str:
        if self.evidence(".") or self.evidence(","):
            return max(_OTHER, key=self.evidence)
        if (doubtful := self.doubtful(points_are_decimal)).any():
            value = self.text[doubtful].iloc[0]
            raise DataError(
                f"Column {self.name} is ambiguous: in {value!r}, line {doubtful.idxmax() + 1}, the "
                "mark may be a decimal or a thousands separator. Say which is the file's decimal "
                "mark, with decimal='.' or decimal=','."
            )
        return "."


def _undressed(text: pd.Series) -> pd.Series:
    """Numbers without their brackets, currency signs and spaces between thousands."""
    text = text.str.replace("\u2212", "-").str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    text = text.str.replace(r"^([-+]?)[$€£¥]\s*|\s*[€£]$", r"\1", regex=True)
    spaced = text.str.fullmatch("[-+]?[0-9]{1,3}([ '\u00a0\u202f\u2019][0-9]{3})+([.,][0-9]*)?")
    return text.mask(spaced, text.str.replace("[^-+.,0-9]", "", regex=True))


def _number(decimal: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}([{_OTHER[decimal]}][0-9]{{3}})+"
    digits = rf"({grouped}|[0-9]+)([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[-+]?(({digits})([eE][-+]?[0-9]+)?|(?i:inf))"
