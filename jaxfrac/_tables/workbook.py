"""A sheet of an .xlsx workbook, as lines of text with tabs between the cells."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from .._base.extras import import_extra


def sheet_lines(
    data: bytes, sheet: str | int | None, decimal: str, largest: int, notes: list[str]
) -> list[str]:
    """Without a `sheet`, the first that holds a number. Each line has the number of its row."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # Reading a member never yields more than the size that it declares.
            size, names = sum(member.file_size for member in archive.infolist()), archive.namelist()
    except zipfile.BadZipFile:
        raise ValueError(
            "it is a damaged workbook or archive. Save the table again, as .xlsx or CSV."
        ) from None
    if size > largest:
        raise ValueError(
            f"unpacked, it is larger than the limit of {largest // 10**6} MB. Split it, or load it with "
            "pandas."
        )
    if "[Content_Types].xml" not in names:
        raise ValueError("it is an archive, but no .xlsx workbook. Save the table as .xlsx or CSV.")

    pages = _pages(data, data_only=True)
    if sheet is None:
        has_numbers = lambda page: any(
            isinstance(cell, int | float) for row in _rows(page, largest) for cell in row
        )
        sheet, *others = [title for title, page in pages.items() if has_numbers(page)] or list(pages)[:1]
        notes += [f"The sheet {sheet!r} was read. For one of {others}, pass `sheet`."] * bool(others)
    elif isinstance(sheet, int) and 0 <= sheet < len(pages):
        sheet = list(pages)[sheet]
    elif sheet not in pages:
        raise ValueError(f"it has no sheet {sheet!r}. `sheet` is one of {list(pages)}, or its number from 0.")
    rows = list(_rows(pages[sheet], largest))
    if any(None in row for row in rows):
        _refuse_empty_formulas(rows, _rows(_pages(data, data_only=False)[sheet], largest))
    width = max(map(len, rows), default=0)
    if width * sum(map(bool, rows)) > largest:
        raise ValueError("its cells lie too far apart to be one table. Copy the table to a sheet of its own.")
    margin = min(
        (next(k for k, cell in enumerate(row) if cell is not None) for row in rows if set(row) - {None}),
        default=0,
    )
    padded = (row and (*row, *[None] * (width - len(row)))[margin:] for row in rows)
    return ["\t".join(_spelled(cell, decimal) for cell in row) for row in padded] or [""]


def _pages(data: bytes, data_only: bool) -> dict[Any, Any]:
    openpyxl = import_extra("openpyxl", "xlsx")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not know
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
    except Exception as error:  # whatever its parsers make of a broken file
        raise ValueError(f"it is a damaged workbook ({error}). Save it again, as .xlsx or CSV.") from None
    return {page.title: page for page in book.worksheets}


def _rows(page: Any, largest: int) -> Iterator[tuple[Any, ...]]:
    page.reset_dimensions()  # which some programs write wrongly
    rows, count = page.iter_rows(values_only=True), 0
    while count <= largest:
        try:
            row = tuple(next(rows))
        except StopIteration:
            return
        except Exception as error:
            raise ValueError(f"its sheet {page.title!r} is damaged ({error}). Save it again.") from None
        count += len(row) + 10
        yield row
    raise ValueError("its cells lie too far apart to be one table. Copy the table to a sheet of its own.")


def _refuse_empty_formulas(rows: list[tuple[Any, ...]], formulas: Iterator[tuple[Any, ...]]) -> None:
    """A formula may give an empty text, but if none has a value the workbook was never calculated."""
    pairs = (
        (line, *pair)
        for line, both in enumerate(zip(rows, formulas, strict=False), 1)
        for pair in zip(*both, strict=False)
    )
    found = [(line, value) for line, value, formula in pairs if str(formula).startswith("=")]
    if found and all(value is None for _, value in found):
        raise ValueError(
            f"line {found[0][0]} has a formula with no stored value. Open the workbook and save it."
        )


def _spelled(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    text = " ".join(("" if cell is None else str(cell)).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
