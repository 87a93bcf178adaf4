"""From the bytes of a file to its lines."""

import codecs
import os
import re

LARGEST = 20_000_000  # bytes
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx or zip, xls, gzip


def read_lines(path: str | os.PathLike[str], encoding: str | None) -> tuple[list[str], bool]:
    """The lines, and whether their code page had to be guessed."""
    with open(path, "rb") as file:
        large = os.fstat(file.fileno()).st_size > LARGEST
        data = b"" if large else file.read(LARGEST + 1)
    if large or len(data) > LARGEST:
        raise ValueError(
            f"it is larger than the limit of {LARGEST // 10**6} MB. Split it, or load it with pandas."
        )
    if data.startswith(PACKED):
        raise ValueError("it is a workbook or an archive, not text. Save the table as CSV.")

    marked = encoding or next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if marked is None and data.count(0) > len(data) // 4:  # UTF-16 without its mark
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text, guessed = data.decode(marked or "utf-8"), False
    except UnicodeDecodeError as error:
        if marked:
            line = data[: error.start].count(b"\n") + 1
            raise ValueError(f"line {line} is not valid {marked}. Pass the right `encoding`.") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    return re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a\0")), guessed
