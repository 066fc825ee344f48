"""The text of a file, whatever program saved it."""

import codecs
import re

from .._tables.reading.source import TableError, note

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
# What other code pages look like when read as the Western one: whole words of accented letters,
# signs inside words, or bytes that it does not have.
_FOREIGN = re.compile(
    r"[^\0-\x7f]{4}|[¡-¿]{3}|[³¹¼½¾¿¥£¯ˆ†‡‰ƒ¸¶§][a-zÀ-ÿ]{2}|[a-z][³¹¿ƒ][a-z]|\ufffd"
)


def decode(data: bytes, encoding: str | None) -> str:
    """Decode by the option, a byte-order mark, or else as UTF-8 or the Western code page."""
    encoding = encoding or _marked(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise TableError(f"--encoding {encoding} is unknown; try utf-8, cp1252 or cp1251") from None
    except UnicodeDecodeError as error:
        if encoding:
            row = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise TableError(f"row {row} is not {encoding} text; pass another --encoding") from None
        text = _western(data)
    if "\0" in text.rstrip("\0"):
        raise TableError("this is neither text nor Parquet; if it is text, pass --encoding")
    return text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2], data[1:4096:2]
    if 2 * odd.count(0) > len(odd) > 2 * even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) > 2 * odd.count(0):
        return "utf-16-be"
    return None


def _western(data: bytes) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, which also serves a file of both."""
    escaped = data.decode("utf-8", "surrogateescape")
    text = escaped.translate(_WESTERN)
    if "\0" in text:
        return text
    if foreign := _FOREIGN.search(text):
        row = text.count("\n", 0, foreign.start()) + 1
        raise TableError(
            f"row {row} is neither UTF-8 nor Western text; name the file's code page, as in "
            "--encoding cp1250 (Central European), cp1251 (Cyrillic), cp932 (Japanese) or gbk"
        )
    first = re.search("[\udc80-\udcff]", escaped)
    at = first.start() if first else 0
    sample = re.split(r"[,;\t\r\n]", text[max(at - 12, 0) : at])[-1] + text[at]
    note(f"read as Windows-1252; if {sample!r} looks wrong, pass --encoding")
    return text
