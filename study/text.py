"""Text as editors and spreadsheets save it."""

import codecs

from models.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, *, name: str) -> str:
    """Unicode in any marked form, with line ends made `\\n`. A code page is never guessed."""
    encoding = next((codec for mark, codec in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name} is not Unicode text at line {line}. Save it as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{name} is binary, or UTF-16 without its mark. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
