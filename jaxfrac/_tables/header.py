"""The line of names, among the text above a table's body."""

import re

from .numbers import convert, readings
from .rows import COMMENT, NUMBER, STAMP, WORD, Row, split

_SYMBOL = (
    r"(?:[kcdmunµμhM]?(?:m|g|s|[lL]|S|V|A|W|J|N|Pa|Hz|mol|M|bar|eq|Bq|[oO]hms?|Ω)|h|d|K|°[CF]?|ºC|[CF]|%|‰|1"
    r"|(?i:hrs?|mins?|secs?|yrs?|(?:second|minute|hour|day|week|year|volt|count|degree|inche?|(?:centi|milli)?met(?:er|re)"
    r"|lit(?:er|re))s?|deg ?[cf]?|ft|feet|in|cfs|gpm|gal|psi|pp[mbt]|[nf][tn]u"
    r"|psu|rpm|atm|cpm|dpm|pv|a\.?u\.?|asl|bgl|"
    r"[cm]?mh2o|h2o|mmhg|celsius|kelvin|percent|none|unitless|dimensionless|utc|gmt))(?:\^?-?[1-4]|[⁻¹²³]{1,2})?"
)
# What a logger writes under the names: units, the way a value was taken, and formats.
ANNOTATION = re.compile(
    rf"|-+|\(.*\)|\[.*\]|{_SYMBOL}(?:[/ *·.]{_SYMBOL}){{0,4}}|TS|RN|Avg|Smp|Min|Max|Tot|Std|WVc|\d+[sdn]"
    r"|(?i:(?:yy|yyyy|mm|dd|hh|ss)(?:[-/.: ](?:yy|yyyy|mm|dd|hh|ss)){1,5}|units?:?)"
)


def as_titles(line: int, text: str, delimiter: str, widths: set[int]) -> Row:
    """A line split as names are, into one of the `widths` if there is a way to."""
    comment = COMMENT.match(text)
    bare = text[comment.end() :] if comment else text
    ways = [split(line, bare, delimiter)]
    if comment and (whole := split(line, text, delimiter)).cells[0] == "#" and len(whole.cells) in widths:
        # The mark is the name of a column of row numbers, unless the names are complete without it.
        ways.insert(int(len(ways[0].cells) in widths and bool(ways[0].cells[0]) and '"#"' not in text), whole)
    if delimiter == " ":
        apart = re.split(r"\s{2,}|\t", bare.strip())  # names with spaces in them, set apart by more
        united = re.findall(r"\S+(?: (?:\[[^\][]*\]|\([^()]*\))(?!\S))?", " ".join(bare.split()))
        ways += [Row.of(line, bare, apart), Row.of(line, bare, united)]
        return next((row for row in ways if len(row.cells) in widths), ways[-2])
    return ways[0]


def is_annotation(row: Row) -> bool:
    """Whether a row reads as units and the like, or else cannot hold names."""
    filled = [cell for cell in row.cells if cell]
    known = sum(bool(ANNOTATION.fullmatch(cell)) for cell in filled)
    is_sparse = NUMBER not in row.kinds and (len(set(filled)) < len(filled) or "" in row.cells[1 : row.width])
    is_mostly = (len(filled) > 2 and known >= 0.6 * len(filled)) or (known > 0 and not row.cells[0])
    return known == len(filled) or is_mostly or is_sparse


def choose_names(above: list[Row], comments: list[Row], width: int, cells: int, delimiter: str) -> Row | None:
    """`width` counts the body's columns up to its last of values, and `cells` all of them."""
    is_full = lambda row: row.width >= width and all(row.cells[1:width])
    is_prose = lambda row, below: delimiter + " " in row.text and delimiter + " " not in below.text
    is_bracketed = lambda row: (
        row.is_rule or all(re.fullmatch(r"|-+|\(.*\)|\[.*\]", cell) for cell in row.cells)
    )

    # Annotations are dropped from the bottom for as long as a full line of names stands right above them.
    last = top = len(above) - 1
    while top > 0 and (
        is_bracketed(above[top]) or (is_annotation(above[top]) and above[top - 1].line + 1 == above[top].line)
    ):
        row, top = above[top], top - 1
        unquoted = above[top]._replace(text=re.sub('"[^"]*"', "", above[top].text))
        is_setting = above[top].kinds.count(NUMBER) == 1 and len(set(row.cells)) == len(row.cells)
        is_heading = is_full(above[top]) and not (is_prose(unquoted, row) or is_setting)
        is_heading &= width > 1 or (len(above) == 2 and len(row.cells[0]) > 1)  # else a title and a name
        if (is_bracketed(row) and last == top + 1) or (is_heading and above[top].width >= row.width):
            last = top
    only_titles = last < 0 or above[last].width == 1 < width
    if comments and is_full(comments[-1]) and WORD in comments[-1].kinds:
        commented = comments[-1]
        is_next = last == 0 and commented.line + 1 == above[0].line
        counts_rows = commented.cells[0] == "#" and delimiter != " "
        heads_units = is_next and (is_bracketed(above[0]) or (counts_rows and is_annotation(above[0])))
        if (only_titles and (width <= commented.width <= cells or commented.cells[0] == "#")) or heads_units:
            return commented
    if last < 0:
        return None

    names = above[last]
    if last and is_full(rival := above[last - 1]) and rival.width == names.width:
        if NUMBER in names.kinds or STAMP in names.kinds:
            _refuse_damage(names)
        is_setting = rival.kinds.count(NUMBER) == 1 or rival.cells[0].endswith((":", "="))
        if rival.line + 1 == names.line and width > 1 and not (is_setting or is_prose(rival, names)):
            raise ValueError(
                f"line {rival.line} and line {names.line} could each hold the names. Pass "
                f"header={rival.line} to take the first, or header={names.line} to take the second."
            )
    if last == 0 and readings(names.cells[0]):
        _refuse_damage(names)
    return names


def _refuse_damage(row: Row) -> None:
    """What stands where the names would is a row of data. Raises for the cell that is no number."""
    convert(
        [(row.line, cell) for cell, kind in zip(row.cells, row.kinds, strict=False) if kind != STAMP],
        None,
        ".",
    )
