"""Finding the table in a file: its delimiter, its header and its rows."""

import collections
import csv
import os
import re
import warnings
from typing import NamedTuple

import numpy as np

from .numbers import convert, is_missing, readings
from .text import read_lines

DELIMITERS = ("\t", ";", ",", "|", " ")
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)+\s*')  # but a spreadsheet's #DIV/0! is a cell
UNIT = re.compile(r"|-+|\(.*\)|\[.*\]")


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]

    @property
    def width(self) -> int:
        """Without empty cells at the end."""
        return max((k + 1 for k, cell in enumerate(self.cells) if cell), default=0)

    @property
    def is_data(self) -> bool:
        is_rule = all(cell.strip("-") == "" for cell in self.cells)  # or a row of dimensionless units
        return not is_rule and all(is_missing(cell) or readings(cell) for cell in self.cells)


def read_columns(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
) -> dict[str, np.ndarray]:
    """A text table of numbers, up to 20 MB, as a dict of column name to float array, in file order.

    The delimiter, decimal mark, encoding and header are found from the file. Titles, comments and blank
    rows are skipped, and empty or `NA` cells become NaN. Where the file could mean two things, the error
    gives the line and the option that settles it; `header` is the number of the line of names, from 1.
    """
    if decimal not in (None, ".", ",") or not (delimiter is None or len(delimiter) == 1):
        raise ValueError(
            '`decimal` must be "." or ",", and `delimiter` one character; " " means any white space.'
        )
    try:
        lines, guessed = read_lines(path, encoding)
        given, delimiter = delimiter, delimiter or _find_delimiter(lines, decimal)
        names, rows = _find_table(lines, delimiter, header, settled=bool(decimal or given))
        cells = [(row.line, cell) for row in rows for cell in row.cells]
        values = np.reshape(convert(cells, decimal, usual=None if delimiter == ";" else "."), (len(rows), -1))
        return _named(names, values.T, guessed)
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None


def _split(line: int, text: str, delimiter: str) -> Row:
    bare = re.sub(r"(?<=\d)\s+#\s.*", "", text)  # a remark after the numbers
    if delimiter == " ":
        bare = re.sub(r"[ \t]+", " ", bare.strip())
    try:
        cells = next(csv.reader([bare], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [bare]
    return Row(line, text, [cell.strip() for cell in cells])


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that makes the most rows of several numbers or, failing that, frees the most numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return declared[1]
    filled = [text for text in lines if text.strip() and not COMMENT.match(text)]
    if decimal == "," and all(text.count(",") < 2 for text in filled):
        filled = [text.replace(",", ".") for text in filled]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_split(0, text, delimiter) for text in filled[:200] + filled[200:][-200:]]
        rows = [row for row in rows if len(row.cells) > 1]
        return sum(row.is_data for row in rows), sum(any(map(readings, row.cells)) for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    lone = sum(bool(readings(text.strip())) for text in filled[:200])
    return best if scores[best][0] or scores[best][1] > lone else "\t"


def _find_table(lines: list[str], delimiter: str, header: int | None, settled: bool) -> tuple[Row, list[Row]]:
    numbered = list(enumerate(lines, 1))
    rows = [_split(line, text, delimiter) for line, text in numbered if not COMMENT.match(text)]
    rows = [row for row in rows if row.width and row.line > (header or 0)]
    rows, words = _without_words(rows)
    widths = collections.Counter(len(row.cells) for row in rows[:1000] if row.is_data)
    if not widths and header is None:
        convert(
            [(row.line, cell) for row in rows[1:] if any(map(readings, row.cells)) for cell in row.cells],
            ".",
            ".",
        )
    if not widths and not (header and rows):
        raise ValueError("it holds no rows of numbers.")

    def titles(line: int) -> Row:
        text = lines[line - 1]
        text = text[comment.end() :] if (comment := COMMENT.match(text)) else text
        row = _split(line, text, delimiter)
        if delimiter == " " and len(row.cells) not in widths:  # names with spaces in them, set apart by more
            return Row(line, text, re.split(r"\s{2,}|\t", text.strip()))
        return row

    if header is not None:
        if not 1 <= header <= len(lines):
            raise ValueError(f"`header` is {header}, but lines count from 1 and there are {len(lines)}.")
        names = titles(header)
    else:
        several = max(widths) > 1
        first = next(k for k, row in enumerate(rows) if row.is_data and (len(row.cells) > 1 or not several))
        above, rows = (
            [titles(row.line) for row in rows[:first] if not row.text.startswith("sep=")],
            rows[first:],
        )
        comments = [titles(line) for line, text in numbered[: rows[0].line] if COMMENT.match(text)]
        names = _choose_header(above, comments, rows, delimiter, settled)

    width = max(names.width, min(len(names.cells), max(row.width for row in rows)))
    for row in rows:
        if not row.width <= width <= len(row.cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells but line {names.line or rows[0].line} has "
                f"{width}. Give every row a cell for each column, start other lines with #, or pass "
                "`delimiter` and `decimal`."
            )
    if words and not names.line:
        raise ValueError(
            f"line {rows[0].line} mixes words and numbers. If it holds the names, pass header={rows[0].line}."
        )
    if words:
        left_out = [name for k, name in enumerate(names.cells) if k in words]
        warnings.warn(f"The table's columns {left_out} hold no numbers, and are left out.", stacklevel=3)
    names = names._replace(cells=[name or f"column {k}" for k, name in enumerate(names.cells, 1)])
    names, *rows = (
        row._replace(cells=[row.cells[k] for k in range(width) if k not in words]) for row in (names, *rows)
    )
    return names, rows


def _without_words(rows: list[Row]) -> tuple[list[Row], set[int]]:
    """The rows with any column of remarks or labels emptied, and which columns those are."""
    body = {row.line: row for row in rows if any(map(readings, row.cells))}
    columns = collections.defaultdict(list)
    for row in body.values():
        for k, cell in enumerate(row.cells):
            columns[k].append(cell)
    words = {
        k
        for k, cells in columns.items()
        if 2 * len(cells) > len(body) > 1
        and not any(map(readings, cells))
        and not all(map(is_missing, cells))
    }
    empty = lambda row: row._replace(cells=["" if k in words else cell for k, cell in enumerate(row.cells)])
    return [empty(row) if words and row.line in body else row for row in rows], words


def _choose_header(
    above: list[Row], comments: list[Row], rows: list[Row], delimiter: str, settled: bool
) -> Row:
    """The line of names, among the text above the numbers."""
    width = max(row.width for row in rows[:1000])
    is_full = lambda row: row.width >= width and all(row.cells[1:width])
    while len(above) > 1 and all(UNIT.fullmatch(cell) for cell in above[-1].cells):
        above = above[:-1]
    only_titles = not above or above[-1].width == 1 < width
    if only_titles and comments and comments[-1].width == width and not comments[-1].is_data:
        return comments[-1]
    if not above:
        if delimiter == "," and not settled and all(readings(row.text.strip()) for row in rows):
            raise ValueError(
                f"line {rows[0].line} could be one number or two. Add a line of names, or pass `decimal`."
            )
        return Row(0, "", [""] * width)

    names = above[-1]
    if len(above) > 1 and is_full(rival := above[-2]) and rival.width == names.width:
        if any(map(readings, names.cells)):
            convert([(names.line, cell) for cell in names.cells], None, ".")  # a damaged first row
        is_prose = delimiter + " " in rival.text and delimiter + " " not in names.text
        if rival.line + 1 == names.line and width > 1 and not is_prose:
            raise ValueError(
                f"line {rival.line} and line {names.line} could each hold the names. Start the other with #, "
                f"or pass header={names.line} to take the second."
            )
    if len(above) == 1 and readings(names.cells[0]):
        convert([(names.line, cell) for cell in names.cells], None, ".")
    return names


def _named(header: Row, columns: np.ndarray, guessed: bool) -> dict[str, np.ndarray]:
    names = header.cells
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"line {header.line} names two columns {repeated[0]!r}. Rename one.")
    if guessed and not "".join(names).isascii():
        doubt = f"line {header.line} is not UTF-8; as Windows-1252 its names read {names}."
        if re.search(r"[^\x00-\x7f]{3}|[^\w\x00-\x7f°‰·±–]", " ".join(names)):
            raise ValueError(f'{doubt} Pass `encoding`, such as encoding="cp1251", or save it as UTF-8.')
        warnings.warn(f"The table's {doubt} If that is wrong, pass `encoding`.", stacklevel=3)
    return {name: np.array(column) for name, column in zip(names, columns, strict=True)}
