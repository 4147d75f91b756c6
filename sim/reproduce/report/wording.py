"""A reproduction in words, for the page, the terminal and Markdown alike."""

import re

from fedeeg.aliases import Json
from fedeeg.formatting import percent, percent_range

_LEAKY = (
    "As-published follows the paper's own procedure. Where its split puts one person or recording "
    "on both sides, the figure leaks, and says nothing about new people."
)


def label(contents: Json) -> str:
    """What must travel with each table and figure."""
    if contents["synthetic"]:
        data = "Synthetic data, not a real recording"
    else:
        data = "Stand-in data, not the paper's" if contents["stand_in"] else ""
    return " · ".join(filter(None, [data, "Quick schedule" * contents["quick"]]))


def warnings(contents: Json) -> list[tuple[str, str]]:
    """What to know before reading any figure: a heading, and a sentence."""
    found = []
    if contents["synthetic"]:
        found.append(("Synthetic data.", "These results do not come from real recordings."))
    elif contents["stand_in"]:
        other = "Our results are not from the paper's data, and neither confirm nor refute it."
        found.append(("Stand-in data.", other))
    if contents["quick"]:
        found.append(("Quick schedule.", "It is smaller than the full one, as stated below."))
    return found


def facts(contents: Json) -> dict[str, str]:
    return {
        "Data": contents["data"],
        "Schedule": contents["schedule"],
        "Used of the test subjects": contents["target_data"],
    }


def note(table: Json) -> str:
    cells = [cell for row in table["rows"] for cell in row]
    ranged = any(isinstance(cell, dict) and cell["interval"] for cell in cells)
    return " ".join(filter(None, [table["note"], "In brackets: the 95% interval." * ranged]))


def leak_warning(contents: Json) -> str:
    headline = contents["tables"][0]
    leaky = [n for n, column in enumerate(headline["columns"]) if is_as_published(column)]
    return _LEAKY * any(row[n] is not None for row in headline["rows"] for n in leaky)


def is_as_published(text: str) -> bool:
    return "as-published" in text.lower()


def text_columns(table: Json) -> list[bool]:
    """Which columns hold words, and so are aligned left."""
    return [
        not n
        or any(isinstance(row[n], str) and re.match(r"\D{12}", row[n]) for row in table["rows"])
        for n in range(len(table["columns"]))
    ]


def shown_rows(table: Json) -> list[list[tuple[str, str]]]:
    """Each cell's value, and its interval in brackets if it has one."""
    return [
        [
            _shown(cell, quoted=_is_quoted(column) or _is_quoted(str(row[0])))
            for cell, column in zip(row, table["columns"], strict=True)
        ]
        for row in table["rows"]
    ]


def _is_quoted(heading: str) -> bool:
    return heading.startswith("Published") or heading.endswith(", published")


def _shown(cell: Json | str | float | None, *, quoted: bool) -> tuple[str, str]:
    if isinstance(cell, dict):
        # A published figure keeps the digits that it was printed with.
        value = f"{round(100 * cell['share'], 2):g}%" if quoted else percent(cell["share"])
        return value, f"({percent_range(cell['interval'])})" if cell["interval"] else ""
    if cell is None:
        return "–", ""
    if isinstance(cell, str):
        ranged = re.fullmatch(r"(\S+) (\(\S+ to \S+\))", cell)
        return (ranged[1], ranged[2]) if ranged else (cell, "")
    if isinstance(cell, int) or abs(cell) >= 100:
        return f"{cell:,.0f}", ""
    return f"{cell:.3g}", ""
