"""From a file to its lines."""

import codecs
import os
from typing import Any, NamedTuple

from .workbook import sheet_lines

LARGEST = 20_000_000  # bytes
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
ZIP, PACKED = b"PK\x03\x04", (b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx; xls and gzip


class Text(NamedTuple):
    lines: list[str]
    is_guessed: bool = False  # whether the code page had to be
    delimiter: str | None = None  # if it is certain


def read_text(
    source: Any, encoding: str | None, sheet: str | int | None, decimal: str | None, notes: list[str]
) -> Text:
    """`source` is a path or an open file. A workbook's sheet becomes lines with tabs."""
    data = _contents(source)
    if isinstance(data, bytes) and data.startswith(ZIP):
        return Text(sheet_lines(data, sheet, decimal or ".", LARGEST, notes), delimiter="\t")
    if sheet is not None:
        raise ValueError("it is text, which has no sheets. Leave `sheet` out.")
    text, is_guessed = (data, False) if isinstance(data, str) else _decoded(data, encoding)
    lines = text.replace("\ufeff", "").rstrip("\x1a\0").split("\n")
    return Text([part for line in lines for part in line.rstrip("\r").split("\r")], is_guessed)


def _contents(source: Any) -> bytes | str:
    if hasattr(source, "read"):
        try:
            chunks, size = [source.read(LARGEST + 1)], 0
            while (
                chunks[-1] and (size := size + len(chunks[-1])) <= LARGEST
            ):  # a stream may give less at a time
                chunks.append(source.read(LARGEST + 1 - size))
        except UnicodeDecodeError as error:
            raise ValueError(
                f'it is not valid {error.encoding}. Open it with "rb", or give its path.'
            ) from None
        data = chunks[0][:0].join(chunks)
    else:
        with open(os.fspath(source), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > LARGEST else file.read(LARGEST + 1)
    if max(size, len(data)) > LARGEST:
        raise ValueError(
            f"it is larger than the limit of {LARGEST // 10**6} MB. Split it, or load it with pandas."
        )
    return data


def _decoded(data: bytes, encoding: str | None) -> tuple[str, bool]:
    if data.startswith(PACKED):
        raise ValueError("it is an old workbook or an archive. Save the table as .xlsx or CSV.")
    marked = encoding or next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if marked is None and data.count(0) > len(data) // 4:  # UTF-16 without its mark
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(marked or "utf-8"), False
    except UnicodeDecodeError as error:
        if marked:
            line = data[: error.start].count(b"\n") + 1
            raise ValueError(f"line {line} is not valid {marked}. Pass the right `encoding`.") from None
        return data.decode("cp1252", errors="replace"), True
