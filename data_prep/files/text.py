"""Text as people save it: the one place that settles encodings, line ends and delimiters.

Files are streamed, so a refusal needs little memory and a patent table may be of any size.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ..errors import FileError, OptionError

type Opener = Callable[[], Any]
"""Opens the file afresh, as bytes."""
type IsHeader = Callable[[Sequence[object]], bool]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN = ["cp1252", "cp1250", "cp1254"]
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950"]
_CHUNK = 2**20
_SAMPLE = 2**16


@dataclass(frozen=True)
class Layout:
    """How a table's text is divided."""

    delimiter: str
    width: int
    declaration: int
    """The characters of a leading `sep=;`."""
    header: list[str]
    """The first record that is a header, or else the first one."""
    lines_above: int


@dataclass(frozen=True)
class Text:
    """A text file whose encoding is known. Start from `Text.survey`."""

    name: str
    open: Opener
    encoding: str
    lines: int
    plain: bool
    """Whether a strict parser can read it as it is: UTF-8, with one kind of line end."""
    remedy: str

    @classmethod
    def survey(
        cls,
        name: str,
        opener: Opener,
        encoding: str | None = None,
        *,
        require_size: Callable[[int], None] = lambda size: None,
        remedy: str = "mend it, or save the file as UTF-8",
    ) -> "Text":
        """Pass over the file once. `require_size` is told the bytes seen so far."""
        require_encoding(encoding)
        size = feeds = returns = pairs = broken = sound = 0
        sample, untidy = b"", False
        with opener() as stream:
            while chunk := stream.read(_CHUNK) + stream.readline(_CHUNK):
                encoding = encoding or (None if size else _marked_encoding(chunk))
                require_size(size := size + len(chunk))
                feeds += chunk.count(b"\n")
                if b"\r" in chunk:
                    returns, pairs = returns + chunk.count(b"\r"), pairs + chunk.count(b"\r\n")
                untidy = untidy or b"\x1a" in chunk[-1:] or (b" " in chunk and b"\n " in chunk)
                if not (encoding or chunk.isascii()):
                    valid = chunk.decode("utf-8", "ignore")
                    lost = len(chunk) - len(valid.encode())
                    broken += lost
                    sound += len(valid) - len(valid.encode("ascii", "ignore"))
                    if lost and len(sample) < _SAMPLE:
                        sample += b"".join(x for x in chunk.splitlines(True) if not x.isascii())
        # Mostly sound UTF-8 has stray bytes, whose line is reported when it is read.
        encoding = encoding or ("utf-8" if sound >= broken else code_page(sample))
        plain = encoding == "utf-8" and not untidy and (not returns or feeds == returns == pairs)
        return cls(name, opener, encoding, max(feeds, returns), plain, remedy)

    def chunks(self) -> Iterator[str]:
        """The text in pieces, with no byte-order mark, and every line ending in a line feed."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
        line, start = 1, True
        with self.open() as stream:
            while True:
                raw = stream.read(_CHUNK) + stream.readline(_CHUNK)
                try:
                    text = newlines.decode(raw, final=not raw)
                except UnicodeError as error:
                    line += raw.count(b"\n", 0, getattr(error, "start", 0))
                    raise FileError(
                        f"Line {line} of {self.name} is not {self.encoding}: {self.remedy}."
                    ) from error
                if (at := text.find("\0")) >= 0:
                    line += text.count("\n", 0, at)
                    raise FileError(f"{self.name} is not a text file: line {line} has a NUL byte.")
                yield (text.lstrip("\ufeff") if start else text).rstrip("\x1a")
                if not raw:
                    return
                line, start = line + text.count("\n"), False

    def layout(self, delimiter: str | None, is_header: IsHeader) -> Layout:
        """Judge the first records: the delimiter that gives a header, and rows of one width."""
        if delimiter is not None and not (
            isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
        ):
            raise OptionError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
        head = next(self.chunks())
        if not head.strip():
            raise FileError(f"{self.name} is empty.")
        declared = re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', head, re.IGNORECASE)
        skipped = declared.end() if declared else 0

        def read(mark: str) -> tuple[tuple[bool, int], Layout]:
            reader = csv.reader(io.StringIO(head[skipped:]), delimiter=mark, skipinitialspace=True)
            try:
                records = [(row, reader.line_num - 1) for row in islice(reader, 1000)]
            except csv.Error:  # One field fills the sample, so this is not the delimiter.
                records = [([""], 0)]
            widths = Counter(len(row) for row, _ in records if len(row) > 1)
            found = next((each for each in records if is_header(each[0])), None)
            first = next((each for each in records if len(each[0]) > 1), records[0])
            header, above = found or first
            layout = Layout(mark, max(widths, default=1), skipped, header, above)
            return (found is not None, max(widths.values(), default=0)), layout

        marks = delimiter or (declared[1] if declared else "\t;,|")
        return max(map(read, marks), key=lambda each: each[0])[1]


def require_encoding(encoding: str | None) -> None:
    """Refuse the name of an encoding that Python does not know."""
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError) as error:
        raise OptionError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from error


def _marked_encoding(head: bytes) -> str | None:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset:400:2].count(0) > len(head[:400]) / 4:
            return name
    return None


def code_page(sample: bytes) -> str:
    """The likeliest Windows code page of some lines that are not UTF-8."""
    from charset_normalizer import from_bytes

    sample = sample[: sample.find(b"\n", _SAMPLE) + 1 or None]
    # Accents stand alone among plain letters; other scripts fill whole words.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    latin = 2 * sum(run for run in runs if run > 2) < sum(runs)
    matches = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS + _LATIN * latin)
    best = matches.best()
    # A few accented names fit many code pages equally well; the Western one is likeliest.
    western = [each for each in matches if "cp1252" in each.could_be_from_charset]
    if best is None or (western and western[0].chaos <= best.chaos + 0.02):
        return "cp1252"
    return best.encoding
