"""Taking people's names and ids out of markers, before anything else sees them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from client.eeg.marks import Mark

HIDDEN = "[hidden]"
_WORD = re.compile(r"[^\W\d_]+|\d+")
# Nihon Kohden follows this with the name of the montage, for which wards use the patient's.
_REC_START = re.compile(r"(?:(?<=REC START)|(?<=REC STOP)).+", re.IGNORECASE)
_PERSON = r"patient(?:in|en)?|pat|pt|subject|participant|hospital|first|last|family|given|full"
_FIELD = re.compile(
    rf"""(
    (?: \b(?:{_PERSON})\.?[ _-]?(?:name|id|no|nr|number|code)\b\.? [ :=\#]*
      | \b(?:mrn|dob|nhs|ssn|surname|birth[ _]?date|date[ ]of[ ]birth)\b\.? [ :=\#]*
      | (?:^|(?<=[/;,]))[ ]* (?:patient(?:in)?|pat|pt|name|nom|nombre|nome|id)\.?[ ]*[:=\#][ ]*
      | ^(?:Segment:[ ])?(?-i:PAT)[ ]+
      | \b(?-i:Mrs?|Ms|Miss|Dr|Herr|Frau|Mme|Sra?)\.?[ ]+(?=(?-i:[^\W\d_a-z]))
    ) ) \S[^;]{{2,}}""",
    re.IGNORECASE | re.VERBOSE,
)
# What stands in a header in place of a name, or beside one.
_NOBODY = re.compile(
    "and|anon(ymi[sz]ed|ymous)?|age|alle|closed|control|date|eeg|eyes|(fe)?male|id|name|no|none|open"
    "|participant|patient|rest|sex|start(date)?|stop|sub(ject)?|task|test|the|unknown|x+|[fm]"
    ""
)


def without_names(marks: Sequence[Mark], personal: Iterable[str]) -> list[Mark]:
    """`personal` holds what the header says of the person. A mark still answers to its old text."""
    texts = dict.fromkeys(text for m in sorted(marks) for text in (m.label, m.value))
    told = [*personal, *(found[0] for text in texts if (found := _REC_START.search(text)))]
    secrets = _secrets(told)
    shown: dict[str, str] = {}
    variants: dict[str, list[str]] = defaultdict(list)
    for text in texts:
        if (clean := _redacted(text, secrets)) != text:
            variants[clean].append(text)
            number = len(variants[clean]) + (clean in texts)  # so that two markers stay two
            shown[text] = clean if number == 1 else f"{clean} ({number})"
    return [
        replace(
            mark,
            label=shown.get(mark.label, mark.label),
            value=shown.get(mark.value, mark.value),
            former_keys=" ".join(mark.keys),
        )
        if (mark.label in shown or mark.value in shown) and not mark.is_break
        else mark
        for mark in marks
    ]


def _plain(word: str) -> str:
    """EDF headers are ASCII, so Müller stands there as Muller or Mueller."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", word) if not unicodedata.combining(c))
    return re.sub("(?<=[aou])e", "", bare.casefold().replace("ł", "l").replace("ø", "o"))


def _secrets(personal: Iterable[str]) -> set[tuple[str, ...]]:
    """Each name, each long number, and each id or date as a whole, as runs of words."""
    secrets = set()
    for item in (item for text in personal for item in re.split(r"[\s,^]+", text)):
        words = tuple(map(_plain, _WORD.findall(item)))
        is_date = re.fullmatch(r"\d\d-[A-Za-z]{3}-\d{4}", item)  # whose month is no name
        if len(words) > 1 and len("".join(words)) > 3 and not all(map(_NOBODY.fullmatch, words)):
            secrets.add(words)
        for written, word in () if is_date else zip(_WORD.findall(item), words, strict=True):
            shortest = 5 if word.isdigit() else 2 if written.istitle() or written > "\u2e7f" else 3
            if len(written) >= shortest and not _NOBODY.fullmatch(word):
                secrets.add((word,))
    # JohnDoe is a name too.
    names = [words[0] for words in secrets if len(words) == 1 and words[0].isalpha()][:20]
    return secrets | {(a + b,) for a in names for b in names}


def _redacted(text: str, secrets: set[tuple[str, ...]]) -> str:
    text = _FIELD.sub(rf"\1{HIDDEN}", _REC_START.sub("", text))
    found = list(_WORD.finditer(text))
    words = tuple(_plain(word[0]) for word in found)
    lengths = sorted({len(secret) for secret in secrets}, reverse=True)
    parts, done = [], 0
    for n, word in enumerate(found):
        length = next(
            (k for k in lengths if n + k <= len(words) and words[n : n + k] in secrets), 0
        )
        if length and word.start() >= done:
            parts += [text[done : word.start()], HIDDEN]
            done = found[n + length - 1].end()
    text = "".join(parts) + text[done:]
    for (name,) in (s for s in secrets if len(s) == 1 and s[0] > "\u2e7f"):  # no spaces part these
        text = text.replace(name, HIDDEN)
    return re.sub(rf"({re.escape(HIDDEN)})([ ,_^-]*\1)+", r"\1", text)
