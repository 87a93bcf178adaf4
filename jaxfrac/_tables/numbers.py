"""From the cells of a table to numbers, with one decimal mark for the whole file."""

import math
import re
from collections.abc import Iterable

MISSING = {"", "na", "n/a", "n.a.", "nan", "#n/a", "null", "none", "-", "--", "–", "—"}
BELOW_LIMIT = re.compile(
    r"(?:<=?|≤) ?(?:[\d.,]+(?:e[+-]?\d+)?|l?o?[dq]l?|[mr]d?l|lloq)"
    r"|n\.?d\.?|b\.?[dq]\.?l\.?|bl[dq]|not detected",
    re.IGNORECASE,
)
SPELLINGS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*"
    plain = rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
    fortran = rf"\d?[{mark}]\d+[+-]\d{{3}}"  # which drops the letter of an exponent with three digits
    return re.compile(rf"[+-]?(?:{plain}|(?P<bare>{fortran}))", re.ASCII)


PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_below_limit(cell: str) -> bool:
    return bool(BELOW_LIMIT.fullmatch(cell))


def readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that can read it."""
    cell, values = cell.translate(SPELLINGS), {}
    for mark, pattern in PATTERNS.items():
        if match := pattern.fullmatch(cell):
            digits = cell.replace(match[1], "") if match[1] else cell
            digits = f"{digits[:-4]}e{digits[-4:]}" if match["bare"] else digits
            values[mark] = float(digits.replace(",", ".").lower().replace("d", "e"))
    return values


def convert(cells: Iterable[tuple[int, str]], decimal: str | None, usual: str | None) -> list[float]:
    """The values of cells given with their line numbers. `usual` is the mark that needs no evidence."""
    cells = list(cells)
    lines: dict[str, int] = {}  # where each spelling first stands
    for line, cell in cells:
        lines.setdefault(cell, line)
    blank = dict.fromkeys(".,", math.nan)
    parsed = [
        (line, cell, readings(cell) or (blank if is_missing(cell) or is_below_limit(cell) else {}))
        for cell, line in lines.items()
    ]
    for line, cell, values in parsed:
        if not values or any(map(math.isinf, values.values())):
            raise ValueError(
                f"line {line} has {cell!r:.40} where a number should be. Write a number, "
                "leave the cell empty, or start the line with # to skip it. If it is a line of names, pass "
                "`header`."
            )
    certain = [cell for _, cell, values in parsed if len(values) == 1]
    mark = decimal or (next(iter(readings(certain[0]))) if certain else usual)
    other = "," if mark == "." else "."
    grouped = any(other in cell for cell in certain)  # thousands are marked somewhere beyond doubt
    for line, cell, values in parsed:
        if mark is not None and mark not in values:
            raise ValueError(
                f"line {line} has {cell!r}, but the decimal mark is {mark!r}. Use one throughout."
            )
        two_ways = len(values) == 2 and abs(values["."] - values[","]) > 0
        if two_ways and not decimal and (mark is None or (other in cell and not grouped)):
            raise ValueError(
                f"line {line} has {cell!r}, which could be {values['.']:g} or {values[',']:g}. "
                'Pass decimal="." or decimal=",".'
            )
    numbers = {cell: values[mark or "."] for _, cell, values in parsed}
    return [numbers[cell] for _, cell in cells]
