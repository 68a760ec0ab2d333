"""Decoding a text file, in the encoding that was named or that its bytes show."""

import codecs
import re

from jaxtrials.app.reading.limits import require_size
from jaxtrials.data.cells import marked_encoding
from jaxtrials.data.errors import InputError, option

_NAME_ENCODING = (
    f"Name the file's encoding, as in {option('encoding', 'cp1250')}, cp1251, cp1252, mac-roman or "
    "shift-jis, or save it as UTF-8."
)
# What other encodings leave in text read as cp1252, and Western European writing does not.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[ŸŽƒˆ¤¦¨¬¯¸]|[£¥³¹][a-zà-ÿ]|[a-z][¹¿]|[ÂÃ][^\x00-\x7fÀ-ÿ]|â€"  # noqa: RUF001
)
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "shift_jis"}


def iconv_name(encoding: str) -> str:
    """Return any of Python's names for an encoding as iconv, which ReadStat uses, spells it.

    >>> iconv_name("latin-1")
    'iso-8859-1'
    """
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name, name.replace("_", "-").replace("iso8859", "iso-8859"))


def decoded_lines(content: bytes, encoding: str | None) -> list[str]:
    """Return the lines of a file, without their ends."""
    n_lines = max(content.count(b"\n"), content.count(b"\r"))
    require_size(rows=n_lines - 1)

    encoding = encoding or marked_encoding(content) or _evident_encoding(content)
    text = _decoded(content, encoding) if encoding else _as_utf8_or_cp1252(content)
    text = text.lstrip("\ufeff").replace("\x00", "")
    if _CONTROL_CHARACTER.search(text[:4096]):
        raise InputError("The file is not text or any known kind of table. Save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _evident_encoding(content: bytes) -> str | None:
    """Tell UTF-8 by its byte-order mark, and UTF-16 by a zero in every other byte."""
    if content.startswith(codecs.BOM_UTF8):
        return "utf-8"
    start = content[:400]
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(start) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _as_utf8_or_cp1252(content: bytes) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = _decoded(content, "cp1252")

    garbled = _NOT_WESTERN.search(text)
    if garbled:
        line = text.count("\n", 0, garbled.start()) + 1
        excerpt = text[max(0, garbled.start() - 3) : garbled.end() + 3]
        raise InputError(
            f"The file is not all UTF-8, and as Windows text (cp1252) line {line} would hold "
            f"{excerpt!r}. {_NAME_ENCODING}"
        )
    return text


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}. {_NAME_ENCODING}") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"Line {line} is not {encoding} text. {_NAME_ENCODING}") from None
