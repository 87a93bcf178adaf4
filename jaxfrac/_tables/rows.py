"""From lines to rows of cells: the delimiter, and the kind of thing that each cell is."""

import csv
import re
from typing import NamedTuple

from .dates import is_stamp
from .numbers import is_below_limit, is_missing, readings

DELIMITERS = ("\t", ";", ",", "|", " ")
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)+\s*')  # but a spreadsheet's #DIV/0! is a cell
PLAIN = re.compile(r"-?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?", re.ASCII)
# Among spaces, these belong to the cell before them or after them.
AFTER_CLOCK = re.compile(
    r"[ap]\.?m\.?|z|utc|gmt|(?:utc|gmt)?[+-]\d\d:\d\d|[+-][01]\d(?:00|30|45)", re.IGNORECASE
)
NUMBER, BELOW, STAMP, MISSING, WORD = "n", "<", "t", "-", "w"


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]
    kinds: str  # a letter for each cell
    width: int  # without empty cells at the end

    @classmethod
    def of(cls, line: int, text: str, cells: list[str]) -> "Row":
        width = len(cells)
        while width and not cells[width - 1]:
            width -= 1
        return cls(line, text, cells, "".join(map(kind_of, cells)), width)

    @property
    def is_rule(self) -> bool:
        """A line drawn across the table, or a row of dimensionless units."""
        return NUMBER not in self.kinds and all(not cell.strip("-=_+:") for cell in self.cells)


def kind_of(cell: str) -> str:
    if PLAIN.fullmatch(cell) or readings(cell):
        return NUMBER
    return (
        MISSING if is_missing(cell) else BELOW if is_below_limit(cell) else STAMP if is_stamp(cell) else WORD
    )


def split(line: int, text: str, delimiter: str) -> Row:
    bare = re.sub(r"(?<=\d)\s+#\s.*", "", text) if "#" in text else text  # a remark after the numbers
    if delimiter == " ":
        bare = re.sub(r"[ \t]+", " ", bare.strip())
    try:
        cells = (
            next(csv.reader([bare], delimiter=delimiter, skipinitialspace=True), [])
            if '"' in bare
            else bare.split(delimiter)
        )
    except csv.Error:
        cells = [bare]
    cells = [cell.strip() for cell in cells]
    return Row.of(line, text, _rejoined(cells) if delimiter == " " and re.search("[:<≤]", bare) else cells)


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that makes the most rows of several values or, failing that, the cleanest rows."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return declared[1]
    filled = [text for text in lines if text.strip() and not COMMENT.match(text)]
    if decimal == "," and all(text.count(",") < 2 for text in filled):
        filled = [text.replace(",", ".") for text in filled]

    sample = filled[:200] + filled[200:][-200:]

    def score(delimiter: str) -> tuple[int, int, float]:
        rows = [split(0, text, delimiter) for text in sample]
        rows = [
            row
            for row in rows
            if len(row.cells) > 1 and not (delimiter == " " and is_stamp(row.text.strip()))
        ]
        rows = [row for row in rows if not row.cells[0].endswith((":", "="))]  # a setting
        freed = [row.kinds.count(NUMBER) - row.kinds.count(WORD) for row in rows if NUMBER in row.kinds]
        return (
            sum(WORD not in row.kinds and not row.is_rule for row in rows),
            len(freed),
            sum(freed) / (len(freed) or 1),
        )

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS}
    # A stray line of numbers must not outvote a whole table that has a column of words.
    most = max(freed for _, freed, _ in scores.values())
    likely = [delimiter for delimiter, (_, freed, _) in scores.items() if 2 * freed >= most]
    best = max(likely, key=lambda key: (scores[key][0] * (4 * scores[key][0] >= most), scores[key][2]))
    if best == " " and "\t" in likely and _is_tabbed(sample):
        return "\t"
    lone = sum(bool(readings(text.strip())) for text in filled[:200])
    return best if scores[best][0] or scores[best][1] > lone else "\t"


def with_stamps_joined(row: Row) -> Row:
    """Among spaces, a date and the clock time after it as one cell."""
    cells: list[str] = []
    for cell, kind in zip(row.cells, row.kinds, strict=True):
        if cells and kind == STAMP and is_stamp(f"{cells[-1]} {cell}"):
            cell = f"{cells.pop()} {cell}"
        cells.append(cell)
    return row if len(cells) == len(row.cells) else Row.of(row.line, row.text, cells)


def _is_tabbed(lines: list[str]) -> bool:
    """Whether tabs part the cells, where spaces would too: a space would lose an empty one."""
    rows = [row for text in lines if "\t" in text and NUMBER in (row := split(0, text, "\t")).kinds]
    words = (cell for row in rows for cell, kind in zip(row.cells, row.kinds, strict=True) if kind == WORD)
    is_run = lambda cell: all(map(readings, cell.split()))
    return len({len(row.cells) for row in rows[:-1]}) < 2 and not any(map(is_run, words))


def _rejoined(tokens: list[str]) -> list[str]:
    cells = tokens[:1]
    for token in tokens[1:]:
        joined = f"{cells[-1]} {token}"
        if (AFTER_CLOCK.fullmatch(token) and is_stamp(joined)) or (
            cells[-1] in "<≤" and is_below_limit(joined)
        ):
            cells[-1] = joined
        else:
            cells.append(token)
    return cells
