"""Text as editors and spreadsheets save it."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from fedeeg.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """The Unicode form of a file that starts with these bytes."""
    if marked := next((codec for mark, codec in _MARKS if head.startswith(mark)), None):
        return marked
    even, odd = head[:200:2], head[1:200:2]
    for letters, zeros, codec in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and 0 not in letters:
            return codec
    return "utf-8-sig"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


# For `errors=`: bytes that are not Unicode are read as Western European Windows text.
CODE_PAGE = "fedeeg-windows-1252"
codecs.register_error(CODE_PAGE, _as_windows_1252)


def decode(content: bytes, *, name: str, errors: str = "strict") -> str:
    """The text, with line ends made `\\n`."""
    try:
        text = content.decode(encoding_of(content), errors)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name} is not Unicode text at line {line}. Save it as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{name} is binary, not text. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def is_unicode(content: bytes) -> bool:
    return "\ufffd" not in content.decode(encoding_of(content), "replace")


def is_garbled(text: str) -> bool:
    """Western words have an odd accent. Other scripts, misread as Western, have little else."""
    return bool(re.search(r"[^\x00-\x7f]{3}|([^\x00-\x7f].?){4}|\ufffd", text))


def ungrouped(number: str) -> str:
    """`1,200.25` or `1 200,25` without its thousands separators. `1,200` stays, as in doubt."""
    found = re.fullmatch(
        r"([-+]?[1-9]\d{0,2}([., '\u2019])\d{3}(\2\d{3})*)((?!\2)[.,]\d+)?", number
    )
    if not found or (found[2] in ".," and not found[3] and not found[4]):
        return number
    return found[1].replace(found[2], "") + (found[4] or "")


def tidy(text: str) -> str:
    """Without what cannot be seen: outer, doubled and odd spaces, and control characters."""
    spaced = " ".join(unicodedata.normalize("NFKC", text).split())
    return "".join(filter(str.isprintable, spaced)).strip()


def fold(text: str) -> str:
    """The same for names that people consider the same."""
    return tidy(text).casefold()


def inert(cell: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def to_csv(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """For a spreadsheet. A number that is not finite leaves its cell empty."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return f"{value:.7g}" if math.isfinite(value) else ""
        return inert(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([headings, *(map(cell, row) for row in rows)])
    return text.getvalue().encode("utf-8-sig", "replace")  # Excel needs the mark
