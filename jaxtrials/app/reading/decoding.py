"""From a text file's bytes to its lines."""

import codecs
import re

from jaxtrials.app.reading.request import require_size
from jaxtrials.data.errors import InputError, option

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# What other encodings leave in text read as cp1252, and Western European writing does not.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[ŸŽƒˆ¤¦¨¬¯¸]|[£¥³¹][a-zà-ÿ]|[a-z][¹¿]|[ÂÃ][^\x00-\x7fÀ-ÿ]|â€"  # noqa: RUF001
)


def decoded_lines(content: bytes, encoding: str | None) -> list[str]:
    """Return the lines of a file, without their ends."""
    require_size(rows=max(content.count(b"\n"), content.count(b"\r")) - 1)
    text = _decode(content, encoding).lstrip("\ufeff").replace("\x00", "")
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError("The file is not text or any known kind of table. Save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked(content)
    if encoding:
        return _strictly(content, encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = _strictly(content, "cp1252")
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"The file is not all UTF-8, and as Windows text (cp1252) line {line} would hold "
            f"{text[max(0, odd.start() - 3) : odd.end() + 3]!r}. {_remedy()}"
        )
    return text


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _strictly(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}. {_remedy()}") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"Line {line} is not {encoding} text. {_remedy()}") from None


def _remedy() -> str:
    return (
        f"Name the file's encoding, as in {option('encoding', 'cp1250')}, cp1251, cp1252, "
        "mac-roman or shift-jis, or save it as UTF-8."
    )
