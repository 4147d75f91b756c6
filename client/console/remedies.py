"""The commands' messages name options and keys. These name the console's pages and fields."""

import re

_POLICY = r"(?:[A-Za-z]:\\|\\\\|/)[^\n]*?policy\.toml"
_REMEDIES = {
    r"Refused\. (\w+ \w+) is offered, not approved\..*": r"\1 waits for you under Studies.",
    r" in the console, or run fedeeg-site approve on .*": ".",
    r", or with fedeeg-site group": "",
    r".* has no site\.toml\. Draft one with.*": "Check its recordings first, under Recordings.",
    r"\nFor details, run fedeeg-site inspect on .*": "",
    rf"min_subjects in {_POLICY} is (\d+)": r"your terms ask for at least \1",
    rf"{_POLICY} asks for": "Your terms ask for",
    rf"set honest_partners = (\d+) in {_POLICY}": r"give \1 as their number under Privacy",
    r"max_(epsilon|delta) in policy\.toml": r"your cap on \1",
    r" \(min_subjects\)": "",
    r"raise min_subjects": 'raise "The fewest people" under Privacy',
    r"(?:see --holds|give --holds one-class)\.": 'predict it again as "One class only".',
    r"give --holds every-class": 'predict it again as "Every class"',
    r" See --calibration\.": "",
    r" If they are not, give --group file\.": "",
    r"Give --calibration another recording of theirs": "Choose a recording that holds every class",
}


def on_a_page(message: str) -> str:
    for written, remedy in _REMEDIES.items():
        message = re.sub(written, remedy, message)
    return message
