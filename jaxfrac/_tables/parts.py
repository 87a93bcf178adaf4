"""Finding the parts of a table: its preamble, names, body and footer.

Each column is taken for what most of its cells are. The body runs from the first row that fits those columns
to the last; the names are above it, and whatever within it does not fit is an error.
"""

import collections
import re
from typing import NamedTuple

from .header import as_titles, choose_names
from .numbers import convert, readings
from .rows import BELOW, COMMENT, MISSING, NUMBER, STAMP, WORD, Row, split, with_stamps_joined

SUMMARY = re.compile(
    r"(?:(?:grand |sub-?)?totals?|sum|mean|average|avg|median|min(?:imum)?|max(?:imum)?|count|variance|"
    r"s\.?d|std|st(?:d|andard)?\.? ?dev(?:iation)?|mittelwert|summe|moyenne)[.:]?",
    re.IGNORECASE,
)


class Table(NamedTuple):
    names: list[str]
    line: int  # of the names, or zero
    kinds: list[str]  # of the columns
    rows: list[Row]  # some of which may be short or long


def find_table(
    lines: list[str], delimiter: str, header: int | None, settled: bool, notes: list[str]
) -> Table:
    """`settled` says that the user named the delimiter or the decimal mark."""
    if header is not None and not 1 <= header <= len(lines):
        raise ValueError(f"`header` is {header}, but lines count from 1 and there are {len(lines)}.")
    numbered = list(enumerate(lines, 1))
    rows = [split(line, text, delimiter) for line, text in numbered[header or 0 :] if not COMMENT.match(text)]
    rows = [row for row in rows if row.width and not row.text.startswith(("sep=", '"sep='))]
    kinds = _usual_kinds(rows)
    first = _first_of_body(rows, kinds, header is not None)
    above, body = rows[:first], _without_footer(rows[first:], kinds, notes)

    widths = {len(row.cells) for row in body[:1000]}
    joined = {len(with_stamps_joined(row).cells) for row in body[:1000]} if delimiter == " " else widths
    titles = lambda line: as_titles(line, lines[line - 1], delimiter, widths | joined)
    if header is not None:
        names: Row | None = titles(header)
    else:
        width = 1 + max(
            k for k, kind in enumerate(_kinds(body[:1000])) if kind != WORD and (kind != MISSING or k == 0)
        )
        comments = [
            line for line, text in numbered[: body[0].line] if COMMENT.match(text) and text.strip(" #%/!")
        ]
        width -= max(widths) - max(joined)
        names = choose_names(
            [titles(row.line) for row in above[-50:]],
            [titles(line) for line in comments[-1:]],
            width,
            max(joined),
            delimiter,
        )
        if _has_numbers_for_names(body, names):
            names, body = body[0], body[1:]
            notes.append(f"Line {names.line} is taken for the names, since only its first cell is empty.")
    if names is None or (
        names.width == 1 and min(joined) > 1 and header is None and names.line + 1 < body[0].line
    ):
        names = _no_names(body, delimiter, settled)
    if joined != widths and len(names.cells) < min(widths):
        body = list(map(with_stamps_joined, body))
    return _fitted(names, _without_summaries(body, notes), delimiter, notes)


def lines_of(rows: list[int]) -> str:
    listed = ", ".join(map(str, rows[:12])) + f" and {len(rows) - 12} more" * (len(rows) > 12)
    return f"line{'s' * (len(rows) > 1)} {listed}"


def _tally(rows: list[Row]) -> list[collections.Counter[str]]:
    """How often each column holds each kind of cell."""
    patterns = collections.Counter(row.kinds for row in rows)
    columns: list[collections.Counter[str]] = [
        collections.Counter() for _ in range(max(map(len, patterns), default=0))
    ]
    for pattern, count in patterns.items():
        for column, kind in zip(columns, pattern, strict=False):
            column[kind] += count
    return columns


def _usual_kinds(rows: list[Row]) -> list[str]:
    valued = [row for row in rows if NUMBER in row.kinds] or [row for row in rows if STAMP in row.kinds]
    wordy = WORD if len(valued) > 1 else NUMBER  # one row shows no column of words
    return [
        max((NUMBER, STAMP, WORD), key=lambda kind: column[kind] + (kind == NUMBER) * column[BELOW]).replace(
            WORD, wordy
        )
        for column in _tally(valued)
    ]


def _kinds(body: list[Row]) -> list[str]:
    """One number makes a column numeric, so that a stray word in it is an error. "ND" alone does not."""
    kinds = []
    for k, column in enumerate(_tally(body)):
        has_limits = (
            column[BELOW]
            and not column[WORD]
            and any(row.cells[k][0] in "<≤" for row in body if row.kinds[k : k + 1] == BELOW)
        )
        is_stamped = column[STAMP] > 0 and column[STAMP] >= column[WORD]
        kinds.append(
            NUMBER
            if column[NUMBER] or has_limits
            else STAMP
            if is_stamped
            else WORD
            if column[WORD] or column[BELOW]
            else MISSING
        )
    return kinds


def _fits(row: Row, kinds: list[str]) -> bool:
    allowed = {NUMBER: (NUMBER, BELOW, MISSING), STAMP: (STAMP, MISSING)}
    pairs = [(own, usual) for own, usual in zip(row.kinds, kinds, strict=False) if usual != WORD]
    has_value = any(own != MISSING for own, _ in pairs) or (WORD not in row.kinds and not row.is_rule)
    return has_value and all(own in allowed[usual] for own, usual in pairs)


def _first_of_body(rows: list[Row], kinds: list[str], has_names: bool) -> int:
    several = sum(len(row.cells) > 1 and _fits(row, kinds) for row in rows[:1000]) > 0
    is_data = lambda row: (
        _fits(row, kinds) and (len(row.cells) > 1 or not several) and set(row.kinds) != {MISSING}
    )
    first = next((k for k, row in enumerate(rows) if is_data(row)), None)
    if first is None:
        convert(
            [(row.line, cell) for row in rows[not has_names :] if NUMBER in row.kinds for cell in row.cells],
            ".",
            ".",
        )
        raise ValueError("it holds no rows of numbers.")
    while first and _fits(rows[first - 1], kinds) and set(rows[first - 1].kinds) == {MISSING}:
        first -= 1
    if has_names:  # so only annotations come before the body, and any other number is in a damaged row
        return next((k for k, row in enumerate(rows[:first]) if row.kinds[0] == NUMBER), first)
    # Settings such as `serial, 1234` can fit the columns too, but a line of names comes only after them.
    usual = collections.Counter(len(row.cells) for row in rows[-1000:] if is_data(row)).most_common(1)[0][0]
    is_names = lambda row: (
        row.width >= usual and set(row.kinds[1:]) <= {WORD, MISSING} and not _fits(row, kinds)
    )
    if not any(map(is_names, rows[:first])):
        for k, row in enumerate(rows[first : first + 200], first):
            if is_names(row):
                return next((j for j in range(k, len(rows)) if is_data(rows[j])), first)
            if is_data(row) and row.kinds[0] != WORD and len(row.cells) >= usual:
                break
    return first


def _without_footer(rows: list[Row], kinds: list[str], notes: list[str]) -> list[Row]:
    """Closing lines start with a word where a value belongs, and are not shaped like a row."""

    def is_closing(row: Row) -> bool:
        if row.is_rule:
            return any(len(cell) > 2 for cell in row.cells)
        is_shaped = len(row.cells) == len(rows[0].cells) and (NUMBER in row.kinds or kinds[0] == WORD)
        is_count = row.cells[0].endswith(":") or bool(SUMMARY.fullmatch(row.cells[0]))
        return row.kinds[0] == WORD and not _fits(row, kinds) and (is_count or not is_shaped)

    end = len(rows)
    while end > 1 and is_closing(rows[end - 1]):
        end -= 1
    if footer := [row.line for row in rows[end:] if not row.is_rule]:
        notes.append(f"The footer or summary on {lines_of(footer)} is left out.")
    return rows[:end]


def _without_summaries(body: list[Row], notes: list[str]) -> list[Row]:
    label = lambda row: row.cells[row.kinds.index(WORD)] if row.kinds.lstrip(MISSING).startswith(WORD) else ""
    summaries = {row.line for row in body if SUMMARY.fullmatch(label(row))}
    if not summaries or body[0].line in summaries:  # then they are the rows' own labels
        return body
    notes.append(f"The summary on {lines_of(sorted(summaries))} is left out.")
    return [row for row in body if row.line not in summaries]


def _has_numbers_for_names(body: list[Row], names: Row | None) -> bool:
    """As when each column is a depth, and the corner above the times is empty."""
    is_unnamed = names is None or names.width < body[0].width
    is_corner = len(body) > 1 and not body[0].cells[0] and set(body[0].kinds[1 : body[0].width]) == {NUMBER}
    return is_unnamed and is_corner and all(row.cells[0] for row in body[1:])


def _no_names(body: list[Row], delimiter: str, settled: bool) -> Row:
    line = body[0].line
    if delimiter == "," and not settled and all(readings(row.text.strip()) for row in body):
        raise ValueError(f"line {line} could be one number or two. Add a line of names, or pass `decimal`.")
    if WORD in body[0].kinds:
        raise ValueError(f"line {line} mixes words and numbers. If it holds the names, pass header={line}.")
    return Row.of(0, "", [""] * max(len(row.kinds[: row.width].rstrip(WORD)) for row in body[:1000]))


def _fitted(names: Row, body: list[Row], delimiter: str, notes: list[str]) -> Table:
    """A row may run on into a remark. It may stop short of remarks, or of columns that have ended."""
    width = max(names.width, min(len(names.cells), max(row.width for row in body)))
    kinds = (_kinds(body) + [MISSING] * width)[:width]
    needed = 1 + max((k for k, kind in enumerate(kinds) if kind != WORD), default=0)
    remarks, length = [], needed
    ended: list[Row] = []
    for row in body:
        is_remark = row.kinds[width : row.width].lstrip(MISSING).startswith(WORD) or (
            delimiter == " " and kinds[-1] == WORD
        )
        has_ended = delimiter != " " and row is not body[0] and len(row.cells) <= length
        if (row.width > width and not is_remark) or (len(row.cells) < needed and not has_ended):
            raise _misshapen(row, names.line or body[0].line, width)
        if ended and len(row.cells) > length:
            raise _misshapen(ended[-1], names.line or body[0].line, width)
        remarks += [row.line] * (row.width > width and kinds[-1] != WORD)
        ended += [row] * (len(row.cells) < needed)
        length = min(length, len(row.cells))
    if remarks:
        notes.append(f"The remark after the last column on {lines_of(remarks)} is left out.")
    if ended:
        notes.append(f"The last columns are missing from line {ended[0].line} on, and are filled with NaN.")
    titles = [name or f"column {k}" for k, name in enumerate(names.cells[:width], 1)]
    return Table(titles, names.line, kinds, body)


def _misshapen(row: Row, other: int, width: int) -> ValueError:
    return ValueError(
        f"line {row.line} has {len(row.cells)} cells but line {other} has {width}. Give every row a cell for "
        "each column, start other lines with #, or pass `header`, `delimiter` and `decimal`."
    )
