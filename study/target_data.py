"""What a result used of its test subjects, in words."""

_TARGET_DATA = {
    "none": "none. Nothing of a test {unit} informed the model or its input.",
    "unlabelled": "unlabelled. Each test {unit}'s own signal was used; no label was read.",
    "labelled": "labelled. Part of each test {unit}, apart in time from the part that was scored, "
    "was trained on.",
}


def target_data_sentence(target_data: str, unit: str = "subject") -> str:
    return f"Data used of test {unit}s: " + _TARGET_DATA[target_data].format(unit=unit)
