"""Dates and clock times, and the time that passes between them."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .numbers import is_missing

UNITS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
DAY = UNITS["d"]
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[-/ ]?{_MONTH}[-/ ]?(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
)
CLOCK = r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(?::(?P<seconds>(?:[0-5]\d|60)(?:[.,]\d+)?))?"
HALF = r"(?P<half>[ap])\.?m\.?"
ZONE = r"(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<east>\d\d?):?(?P<part>\d\d)?)"
STAMP = re.compile(
    rf"(?P<date>{DATE})?(?:(?(date)(?:,? {{1,4}}|[t_])){CLOCK}\s?(?:{HALF})?\s?{ZONE}?)?", re.IGNORECASE
)
Cells = Sequence[tuple[int, str]]  # a column, with the line of each cell


class Moments(NamedTuple):
    """Whole days and seconds apart, which keeps a fraction of a second exact."""

    days: np.ndarray | None
    seconds: np.ndarray | None


def is_stamp(cell: str) -> bool:
    return 4 <= len(cell) < 60 and bool(STAMP.fullmatch(cell))


def elapsed(
    columns: dict[int, Cells], unit: str, dayfirst: bool | None, notes: list[str]
) -> dict[int, np.ndarray]:
    """The time since the file's first. A column of clock times joins the column of dates beside it."""
    matches = {k: [_match(*cell) for cell in cells] for k, cells in columns.items()}
    orders = _orders(columns, matches, dayfirst)
    found = [
        _since_first(_joined(columns, matches, order), columns, notes if order == orders[0] else [])
        for order in orders
    ]
    for k, cells in columns.items():
        if k in found[0] and not np.array_equal(found[0][k], found[-1][k], equal_nan=True):
            line, cell = cells[int(np.nanargmax(abs(found[0][k] - found[-1][k]) > 0))]
            raise ValueError(
                f"line {line} has {cell!r}, and no date in the file tells the day from the month. "
                "Pass dayfirst=True or dayfirst=False."
            )
    return {k: seconds / UNITS[unit] for k, seconds in found[0].items()}


def _match(line: int, cell: str) -> re.Match[str] | None:
    if not (is_missing(cell) or is_stamp(cell)):
        raise ValueError(
            f"line {line} has {cell!r:.40} where a date or a time should be. Mend it, or leave it empty."
        )
    return None if is_missing(cell) else STAMP.fullmatch(cell)


def _day(date: str, dayfirst: bool) -> int | None:
    """Counted from year one, or None if there is no such day."""
    fields = re.findall(r"\d+|[a-z]+", date.lower())
    numbers = [int(field) if field.isdigit() else MONTHS.index(field[:3]) + 1 for field in fields]
    if len(fields[0]) == 4 and fields[0].isdigit():
        year, month, day = numbers
    else:
        is_day_first = fields[0].isdigit() and (dayfirst or not fields[1].isdigit())
        day, month, year = numbers if is_day_first else (numbers[1], numbers[0], numbers[2])
        year += 0 if len(fields[2]) == 4 else 2000 if year < 69 else 1900
    try:
        return datetime.date(year, month, day).toordinal()
    except ValueError:
        return None


def _orders(
    columns: dict[int, Cells], matches: dict[int, list[re.Match[str] | None]], dayfirst: bool | None
) -> list[bool]:
    """Those of day-first and month-first in which every date of the file exists."""
    orders, seen = [True, False] if dayfirst is None else [bool(dayfirst)], set()
    for k, cells in columns.items():
        for (line, cell), match in zip(cells, matches[k], strict=True):
            if match and match["date"] and match["date"] not in seen:
                seen.add(match["date"])
                orders = [order for order in orders if _day(match["date"], order)]
                if not orders:
                    raise ValueError(
                        f"line {line} has {cell!r}, which is no date in the file's order of day and month. "
                        "Mend it, or check `dayfirst`."
                    )
    return orders


def _seconds(line: int, match: re.Match[str]) -> float:
    hours, minutes = int(match["hours"]), int(match["minutes"])
    if (match["half"] and hours > 12) or (match["date"] and hours > 24):
        raise ValueError(f"line {line} has {match[0]!r}, which is no time of day. Mend it.")
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    if match["sign"]:
        minutes -= int(match["sign"] + "1") * (60 * int(match["east"]) + int(match["part"] or 0))
    return 3600 * hours + 60 * minutes + float((match["seconds"] or "0").replace(",", "."))


def _moments(cells: Cells, matches: list[re.Match[str] | None], dayfirst: bool) -> Moments:
    present = [(line, match) for (line, _), match in zip(cells, matches, strict=True) if match]
    clocks = [(line, match) for line, match in present if match["hours"]]
    for part, among, name in (("date", present, "a date"), ("zone", clocks, "an offset from UTC")):
        if odd := [(line, match) for line, match in among if bool(match[part]) != bool(among[0][1][part])]:
            raise ValueError(
                f"line {odd[0][0]} has {odd[0][1][0]!r}, but only some times in its column have {name}. Give "
                "all or none one."
            )
    known = {date: _day(date, dayfirst) for date in {match["date"] for _, match in present} if date}
    days = [known[match["date"]] if match else math.nan for match in matches] if known else None
    seconds = [
        math.nan if not match else _seconds(line, match) if match["hours"] else 0
        for (line, _), match in zip(cells, matches, strict=True)
    ]
    return Moments(
        None if days is None else np.array(days, float), np.array(seconds, float) if clocks else None
    )


def _joined(
    columns: dict[int, Cells], matches: dict[int, list[re.Match[str] | None]], dayfirst: bool
) -> dict[int, Moments]:
    moments = {k: _moments(cells, matches[k], dayfirst) for k, cells in columns.items()}
    # A workbook gives a plain date the time of midnight.
    dates = [
        k
        for k, (days, seconds) in moments.items()
        if days is not None and (seconds is None or not np.nansum(abs(seconds)))
    ]
    for k in dates:
        clocks = [j for j in moments if moments[j].days is None]
        beside = [j for j in (k + 1, k - 1) if j in clocks] or (
            clocks if len(dates) == len(clocks) == 1 else []
        )
        if beside:
            moments[k] = Moments(moments[k].days, moments.pop(beside[0]).seconds)
    return moments


def _since_first(
    moments: dict[int, Moments], columns: dict[int, Cells], notes: list[str]
) -> dict[int, np.ndarray]:
    """Columns with dates share one origin, and those with only a clock another."""
    times = {}
    origins: dict[bool, tuple[float, float]] = {}
    for k, (days, seconds) in moments.items():
        is_dated, seconds = days is not None, np.zeros(len(columns[k])) if seconds is None else seconds
        if days is None:
            days, kept = np.zeros(len(seconds)), np.flatnonzero(~np.isnan(seconds))
            turns = kept[1:][np.diff(seconds[kept]) < -DAY / 2]
            days[turns] = 1
            days = np.cumsum(days)
            notes += [
                f"The clock goes back on line {columns[k][row][0]}, which is taken for midnight."
                for row in turns[:3]
            ]
        first = int(np.argmin(np.isnan(days + seconds)))
        day, second = origins.setdefault(is_dated, (days[first], seconds[first]))
        times[k] = (days - day) * DAY + (seconds - second)
    return times
