"""What a formula may abbreviate, written out before formulaic reads it."""

import re
from collections.abc import Collection

from formulaic.parser.algos.tokenize import tokenize

from ..errors import FormulaError

MAX_RANGE = 100
_RANGE = re.compile(r",\s*(-?\d{1,9})\s*:\s*(-?\d{1,9})\s*\)")


def written_out(text: str, categories: Collection[str] = ()) -> str:
    """`text` with each range of lags as a sum, and C() around the `categories` on its right."""
    pieces, done = [], 0
    for token in tokenize(text):
        if token.source_start is None or token.source_end is None:
            continue
        start, end = token.source_start, token.source_end + 1
        if token.kind is token.Kind.PYTHON and _RANGE.search(masked(token.token)):
            if text[start] == "{":
                raise FormulaError("a range of lags cannot stand in braces. Use I().")
            start = text.index(token.token, done)
            end, longer = start + len(token.token), f"({' + '.join(each_lag(token.token))})"
        elif token.kind is token.Kind.NAME and token.token in categories:
            if start < masked(text).find("~"):
                continue
            end += text[start] == "`"
            longer = f"C({token.token if token.token.isidentifier() else text[start:end]})"
        else:
            continue
        pieces += [text[done:start], longer]
        done = end
    return "".join([*pieces, text[done:]])


def each_lag(factor: str) -> list[str]:
    """`lag(x, 0:2)` as `x`, `lag(x, 1)` and `lag(x, 2)`. A factor with no range is itself."""
    plain = masked(factor)
    if not (ranges := list(_RANGE.finditer(plain))):
        return [factor]
    found, depth = ranges[0], 1
    opening = found.start()
    while depth and opening:
        opening -= 1
        depth += (plain[opening] == ")") - (plain[opening] == "(")
    call = re.search(r"\b(lag|lead)\s*$", plain[:opening])
    first, last = int(found[1]), int(found[2])
    if not call or len(ranges) > 1 or not 0 <= first <= last <= first + MAX_RANGE:
        raise FormulaError(
            f"{factor} may hold one range, in lag() or lead(), that rises from zero or more by at "
            f"most {MAX_RANGE} periods, as in lag(log(rd), 0:5)."
        )
    before, after = factor[: call.start()], factor[found.end() :]
    inner = factor[opening + 1 : found.start()].strip()
    now = f"{before}({inner}){after}" if before else inner if _is_factor(inner) else f"I({inner})"
    return [
        f"{before}{call[1]}({inner}, {periods}){after}" if periods else now
        for periods in range(first, last + 1)
    ]


def masked(text: str) -> str:
    """`text` at the same length, with what is quoted blanked, so that it can be searched."""
    return re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda match: "_" * len(match[0]), text)


def _is_factor(text: str) -> bool:
    return len(list(tokenize(text))) == 1
