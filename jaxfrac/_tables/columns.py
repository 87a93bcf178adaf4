"""Reading a table of measurements into named columns."""

import collections
import os
import re
import warnings
from typing import IO, Any

import numpy as np

from . import dates
from .numbers import convert
from .parts import Table, find_table, lines_of
from .rows import BELOW, MISSING, NUMBER, STAMP, find_delimiter
from .text import read_text


def read_columns(
    path: str | os.PathLike[str] | IO[Any],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    times: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
) -> dict[str, np.ndarray]:
    """A table of up to 20 MB, as a dict of column name to float array, in file order.

    `path` is a text file, an .xlsx workbook, or an open file of either. The delimiter, decimal mark, encoding
    and header are found from the file. Titles, units and comments are skipped, and empty or `NA` cells become
    NaN. Whatever else is left out or becomes NaN draws a warning with its lines. Where the file could mean
    two things, the error gives the line and the option that settles it.

    Args:
        header: The number of the line of names, from 1.
        times: "s", "min", "h" or "d", to return each column of dates or clock times as the time since the
            file's first, in that unit. A date and a time in two columns become one, with the date's name.
        dayfirst: Whether 01/02/2024 is in February, if no date in the file shows it.
        sheet: A workbook's sheet, by name or by number from 0. The default is the first that holds numbers.
    """
    if decimal not in (None, ".", ",") or not (delimiter is None or len(delimiter) == 1):
        raise ValueError(
            '`decimal` must be "." or ",", and `delimiter` one character; " " means any white space.'
        )
    if times is not None and times not in dates.UNITS:
        raise ValueError(f"`times` must be one of {list(dates.UNITS)}, not {times!r}.")
    notes: list[str] = []
    try:
        text = read_text(path, encoding, sheet, decimal, notes)
        given = text.delimiter or delimiter
        delimiter = given or find_delimiter(text.lines, decimal)
        table = find_table(text.lines, delimiter, header, bool(decimal or given), notes)
        columns = _numbers(table, decimal, None if delimiter == ";" else ".", notes)
        stamped = [k for k, kind in enumerate(table.kinds) if kind == STAMP and times]
        if times:
            columns |= dates.elapsed({k: _cells(table, k) for k in stamped}, times, dayfirst, notes)
        if times and not stamped:
            notes.append(
                "No column holds dates or clock times, so `times` changes nothing: numbers keep their units."
            )
        if not columns:
            raise ValueError("it holds no rows of numbers. For dates and clock times, pass `times`.")
        if left_out := [name for k, name in enumerate(table.names) if k not in columns and k not in stamped]:
            remedy = " For dates and clock times, pass `times`." * (STAMP in table.kinds and not times)
            notes.append(f"The table's columns {left_out} hold no numbers, and are left out.{remedy}")
        _check_names([table.names[k] for k in sorted(columns)], table.line, text.is_guessed, notes)
    except ValueError as error:
        name = getattr(path, "name", "the file") if hasattr(path, "read") else os.fspath(path)
        raise ValueError(f"Cannot read {name}: {error}") from None
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return {table.names[k]: columns[k] for k in sorted(columns)}


def _cells(table: Table, column: int) -> list[tuple[int, str]]:
    return [(row.line, row.cells[column] if column < len(row.cells) else "") for row in table.rows]


def _numbers(table: Table, decimal: str | None, usual: str | None, notes: list[str]) -> dict[int, np.ndarray]:
    numeric = [k for k, kind in enumerate(table.kinds) if kind in (NUMBER, MISSING)]
    by_row = (cell for row in zip(*(_cells(table, k) for k in numeric), strict=True) for cell in row)
    values = np.reshape(convert(by_row, decimal, usual), (len(table.rows), len(numeric)))
    is_below = lambda row: BELOW in row.kinds and any(row.kinds[k : k + 1] == BELOW for k in numeric)
    if below := [row.line for row in table.rows if is_below(row)]:
        notes.append(f"Values below a detection limit are read as NaN, on {lines_of(below)}.")
    return {k: column.copy() for k, column in zip(numeric, values.T, strict=True)}


def _check_names(names: list[str], line: int, is_guessed: bool, notes: list[str]) -> None:
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"line {line} names two columns {repeated[0]!r}. Rename one.")
    if is_guessed and not "".join(names).isascii():
        doubt = f"line {line} is not UTF-8; as Windows-1252 its names read {names}."
        if re.search(r"[^\x00-\x7f]{3}|[^\w\x00-\x7f°‰·±–]", " ".join(names)):
            raise ValueError(f'{doubt} Pass `encoding`, such as encoding="cp1251", or save it as UTF-8.')
        notes.append(f"The table's {doubt} If that is wrong, pass `encoding`.")
