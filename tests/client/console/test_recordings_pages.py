"""Setting a site up in its console."""

import os
import tomllib

import numpy as np
import pytest
from scipy.io import savemat

import recordings as files
from client.console.app import site_console
from client.console.recordings.access import token
from client.console.site import Site
from client.dataset import review
from client.dataset.folder import open_folder
from client.dataset.inspection.inspect import inspect_path
from client.dataset.setup.changes import changing
from client.dataset.setup.choices import files_with
from client.dataset.setup.reading import Reader
from consoles import Visitor
from recordings import INSIGHT

NAMES = ["P01_1.edf", "P01_2.edf", "P10_1.edf", "P10_2.edf"]
HOSTILE = "<img src=x onerror=alert(1)>"
BY_HAND = """\
# Ask Room 4 before changing this.
ignore = [
  "old",  # from the pilot
]

[[recordings]]  # everyone
file = "*.edf"
class = "rest"  # unless said otherwise

[[recordings]]
file = "P01*"
subject = "A"

# The second pupil
[[recordings]]
subject = 'B'   # not P10
file = "p10_1"

[[recordings]]
file = "P10_2.edf"
subject = "B"
"""


def record(path, seed, annotations=None):
    path.parent.mkdir(exist_ok=True)
    signals = dict(zip(INSIGHT, files.eeg(5, 1280, seed), strict=True))
    files.edf(path, signals, annotations=annotations)


@pytest.fixture
def folder(tmp_path):
    for seed, name in enumerate(NAMES):
        record(tmp_path / "north" / name, seed)
    return tmp_path / "north"


@pytest.fixture
def user(folder):
    with site_console(Site(folder)) as address:
        yield Visitor(address)


def save(user, action, **fields):
    return user.post(action, version=user.get("people").hidden["version"], **fields)


def rows(field, values):
    return {"row": list(map(token, values)), field: list(values.values())}


def said(folder):
    site = open_folder(folder)
    assert not site.problems
    return {x.file: (x.subject, *(r.label for r in x.ranges)) for x in site.listings}


def change(folder):
    reading = Reader(folder).read()
    return changing(reading, reading.version)


def test_a_bare_folder_becomes_a_ready_site(user, folder):
    (folder / "notes.docx").write_text("x")
    first = user.get("recordings")
    assert "Not ready yet. Found 4 recordings" in first.said
    assert "notes.docx: It is not in a format" in first.said
    assert "seem to be 2 people" in user.get("people").said
    assert not (folder / "site.toml").exists()

    labels = save(user, "save-people", **rows("subject", {"P01_1.edf": "A", "P01_2.edf": "A"}))
    assert "_1 2 files" in labels.said and "_2 2 files" in labels.said
    done = save(user, "label-by-name", words=["_1", "_2", ""], **{"class": ["rest", "sums", ""]})
    assert "Ready. The site has 2 people and 2 classes" in done.said
    save(user, "translate", **rows("class", {"rest": "", "sums": "task"}))
    save(user, "name-site", name="Łódź")

    assert "18 rest, 18 task" in user.get("recordings").said
    findings = inspect_path(folder)
    assert findings["site"] == "Łódź"
    assert findings["windows"] == dict.fromkeys(["A", "P10"], {"rest": 9, "task": 9})  # noqa: RUF024
    page = user.get("recording", file=token("P10_2.edf"))
    assert "5 channels" in page.said and 'src="data:image/png' in page.text


def test_doubts_stay_until_somebody_has_checked_the_people(user, folder):
    for name, new in zip(NAMES, ["rest_01", "task_01", "rest_02", "task_02"], strict=True):
        (folder / name).rename(folder / f"{new}.edf")
    save(user, "label-by-name", words=["rest", "task"], **{"class": ["rest", "task"]})
    assert "Nobody has checked who is in 4" in user.get("recordings").said
    assert "Check this guess" in user.get("people").said
    save(user, "save-people", **rows("subject", {f: own[0] for f, own in said(folder).items()}))
    assert "Nobody has checked" not in user.get("recordings").said


def test_one_file_departs_from_a_pattern_and_all_that_was_typed_stays(user, folder):
    (folder / "site.toml").write_bytes(BY_HAND.replace("\n", "\r\n").encode())
    before = said(folder)
    save(user, "save-labels", **rows("class", dict.fromkeys(NAMES, "rest") | {"P10_1.edf": "task"}))
    save(user, "save-people", **rows("subject", {"P01_1.edf": "A", "P01_2.edf": "C"}))
    save(user, "save-labels", **rows("class", {"P10_2.edf": ""}))
    changed = {"P10_1.edf": ("B", "task"), "P01_2.edf": ("C", "rest"), "P10_2.edf": ("B",)}
    assert said(folder) == before | changed
    lines = iter((folder / "site.toml").read_bytes().decode().split("\r\n"))
    assert all(line in lines for line in BY_HAND.splitlines())  # and in their order
    record(folder / "P01_3.edf", 9)
    assert said(folder)["P01_3.edf"] == ("A", "rest")


@pytest.mark.parametrize(
    "text",
    [
        'recordings = [  # one\n  { file = "P01_1.edf", class = "x" },  # two\n]\nmarkers.a = "x"\nmarkers.b = "x" # three',
        '# one\n[[recordings]]\nfile = "P01_1.edf"\nranges = [\n {end = 1, class = "x"},  # two\n]\n[markers]\na = "x" # three',
        '[[recordings]]\nfile = "P01_1.edf"\n[[recordings.ranges]] # one\nclass = "x"\n# two\n[markers.a]\nclass = "x" # three\n',
        '[[recordings]]\nfile = "P01_1.edf"\nclass = "x" # one\n[markers] # two\n[[recordings]]\nfile = "P01_1"\nclass = "y" # three',
    ],
)
def test_any_way_of_writing_toml_keeps_its_comments(folder, text):
    (folder / "site.toml").write_text(text)
    with change(folder) as edit:
        edit.describe({name: {"class": "rest", "subject": "A"} for name in NAMES[:2]})
        edit.set_markers({"a": {"class": "task", "seconds": 2.0}, "S 1": ""})
        edit.set_classes({"x": "y"})
        edit.set_name("south")
        edit.ignore([NAMES[3]])
    assert said(folder) == dict.fromkeys(NAMES[:2], ("A", "rest")) | {NAMES[2]: (None,)}
    settings, text = open_folder(folder).settings, (folder / "site.toml").read_text()
    assert (settings.name, settings.markers["a"].seconds, settings.classes) == (
        "south",
        2,
        {"x": "y"},
    )
    assert all(f"# {word}" in text for word in ("one", "two", "three"))


def test_a_stale_tab_saves_nothing(user, folder):
    def refused(version):
        before = (folder / "site.toml").read_bytes()
        late = user.post("save-labels", version=version, **rows("class", {NAMES[0]: "late"}))
        return "this was not saved" in late.said and (folder / "site.toml").read_bytes() == before

    (folder / "labels.csv").write_text("file,class\nP01_1,rest\n")
    for act in (
        lambda: save(user, "choose-sheet", sheet=token("labels.csv")),
        lambda: (folder / "labels.csv").write_text("file,class\nP01_1,sleep\n"),
        lambda: (folder / "site.toml").write_text("# mine\n"),
    ):
        version = user.get("labels").hidden["version"]
        act()
        assert refused(version)


def test_a_refused_change_writes_nothing(user, folder):
    file = token(NAMES[0])
    for action, fields, reason in [
        ("label-by-name", {"words": ["P01", "_1"], "class": ["a", "b"]}, "both a and b"),
        ("label-by-name", {"words": "P1", "class": "a"}, "No recording has 'P1'"),
        ("describe-recording", {"start": "5", "end": "2", "range": "a"}, "must come after"),
        ("describe-recording", {"start": "1,200", "range": "a"}, "is not a time"),
        ("read-as", {"channels": "Fp1, Nose7"}, "not a 10-5 electrode"),
        ("read-as", {"sfreq": "1.000"}, "thousands or decimals"),
        ("read-as", {"unit": "kg"}, "must be V"),
    ]:
        assert reason in save(user, action, file=file, **fields).said
    assert not (folder / "site.toml").exists()
    assert user.get("recording", file="../north/P01_1.edf").status_code == 400


def test_ranges_and_markers_label_parts_and_hostile_text_stays_text(user, folder):
    name = 'P11 & "x".edf' if os.name != "nt" else "P11 & x.edf"
    record(folder / name, 7, [(1, None, HOSTILE), (5, None, "stop"), (6, None, "go")])
    ranges = {"start": ["", "0:04", ""], "end": ["4", "", ""], "range": ["rest", HOSTILE, ""]}
    save(user, "describe-recording", file=token(NAMES[0]), subject="A", **ranges)
    more = {f"ends-{token('stop')}": "on", f"seconds-{token('go')}": "3"}
    save(user, "save-markers", **rows("class", {HOSTILE: "rest", "stop": "", "go": "task"}), **more)
    windows = inspect_path(folder)["windows"]
    assert windows == {"A": {"rest": 3, HOSTILE: 5}, "P11": {"rest": 3, "task": 2}}
    for page in (
        user.get("recordings"),
        user.get("labels"),
        user.get("recording", file=token(name)),
    ):
        assert HOSTILE in page.said and HOSTILE not in page.text


def test_matrices_get_their_rate_channels_and_variable_together(user, folder):
    for n in (1, 2):
        savemat(folder / f"M{n}.mat", {"a": files.eeg(3, 1280, 20 + n), "b": np.ones((3, 1280))})
    summary = user.get("recordings").said
    assert "2 problems must be mended" in summary and "[[recordings]]" not in summary
    given = {"sfreq": "128", "channels": "C3, Cz C4", "variable": "a", "unit": "uV"}
    assert "C3, Cz, C4" in save(user, "read-as", file=token("M1.mat"), alike="on", **given).said
    hints = {x.file: x.hints for x in open_folder(folder).listings}
    assert hints["M2.mat"] == hints["M1.mat"] and hints[NAMES[0]].sfreq is None
    assert not inspect_path(folder)["problems"]


def test_a_patient_list_is_copied_in_and_replaces_no_file(user, folder):
    people = b"Patient ID,Ward\nP01,control\nP10,epilepsy\n"

    def upload(name, content, diagnosis="Ward"):
        return save(
            user, "choose-sheet", files={"upload": (name, content)}, diagnosis=diagnosis
        ).said

    assert "Name the diagnosis column" in upload("list.csv", people, "")
    assert "is not a sheet" in upload("site.toml", people)
    assert not list(folder.glob("*.csv")) and not (folder / "site.toml").exists()
    assert "18 control, 18 epilepsy" in upload("../list.csv", people)
    assert "was not replaced" in upload("LIST.csv", people + b"P11,control\n")
    assert [path.read_bytes() for path in folder.parent.rglob("*.csv")] == [people]


def test_a_sheet_outranks_guesses_and_the_user_outranks_the_sheet(user, folder):
    (folder / "labels.csv").write_text("file,subject,class\nP01_1,A,rest\nP01_2,A,task\n")
    assert "Use the sheet" in user.get("recordings").said
    save(user, "choose-sheet", sheet=token("labels.csv"))
    save(user, "save-labels", **rows("class", {"P01_1.edf": "rest", "P01_2.edf": "sleep"}))
    assert list(said(folder).values()) == [("A", "rest"), ("A", "sleep"), ("P10",), ("P10",)]


def test_nothing_outside_the_folder_is_read(user, folder):
    (folder.parent / "secret.csv").write_text("Patient ID,Diagnosis\nP01,hidden\n")
    record(folder.parent / "far.edf", 8, [(1, None, "hidden")])
    (folder / "link.csv").symlink_to(folder.parent / "secret.csv")
    (folder / "link.edf").symlink_to(folder.parent / "far.edf")
    for sheet in ("link.csv", "../secret.csv"):
        assert save(user, "choose-sheet", sheet=token(sheet)).status_code == 400
    for sheet in ("../secret.csv", "link.csv", "link (1).csv"):
        (folder / "site.toml").write_text(f'sheet = "{sheet}"')
        summary = user.get("recordings").said
        assert "is not in this console's folder" in summary and "leads out of the folder" in summary
        assert "hidden" not in summary + user.get("labels").said
    assert "No sheet is used" in save(user, "choose-sheet", sheet="").said


def test_ignoring_spares_namesakes_and_missing_files_can_be_forgotten(user, folder):
    record(folder / "later" / NAMES[0], 5)
    save(user, "save-people", **rows("subject", {NAMES[0]: "A", f"later/{NAMES[0]}": "B"}))
    save(user, "ignore", file=token(NAMES[0]))
    assert NAMES[0] not in said(folder) and said(folder)[f"later/{NAMES[0]}"] == ("B",)
    save(user, "use-again", pattern=token(f"./{NAMES[0]}"))
    assert said(folder)[NAMES[0]] == ("A",)

    (folder / NAMES[1]).unlink()
    assert "Forget the files that are gone" in user.get("recordings").said
    save(user, "forget-missing")
    text = (folder / "site.toml").read_text()
    assert len(said(folder)) == len(tomllib.loads(text)["recordings"]) == 4
    assert f'# file = "{NAMES[1]}"' in text


def test_only_what_changed_is_read_again_and_the_findings_are_those_of_inspect(folder, monkeypatch):
    (folder / "site.toml").write_text(BY_HAND)
    record(folder / "P01_marked.edf", 6, [(1, 2, "go"), (4, 3, "BAD_cough")])
    reader, read, read_raw = Reader(folder), [], review.read_raw
    reading = reader.read()
    monkeypatch.setattr(review, "read_raw", lambda p, h: read.append(p.name) or read_raw(p, h))
    with changing(reading, reading.version) as edit:
        edit.describe({NAMES[3]: {"class": "task"}, NAMES[2]: {"subject": "C"}})
    findings = reader.read().findings
    assert read == [NAMES[3]]
    assert findings == inspect_path(folder)
    record(folder / NAMES[3], 0)  # now a duplicate of the first
    findings = reader.read().findings
    assert findings["problems"] and findings == inspect_path(folder)


def test_long_lists_come_in_pages(user, folder):
    for n in range(110):
        (folder / f"Q{n:03}.edf").touch()
    assert "Files 1 to 100 of 114" in user.get("recordings").said
    last = user.get("people", first=100).said
    assert "Q109.edf" in last and "Q001.edf" not in last
    found = user.get("labels", find="q10").said
    assert "Q105.edf" in found and "Q099.edf" not in found


@pytest.mark.parametrize(
    ("words", "found"),
    [
        ("_1", ["a_1.edf"]),
        ("rest", ["Rest/b.edf", "P1rest.edf", "eyesRest.edf"]),
        ("rest/", ["Rest/b.edf"]),
        ("eyesrest", ["eyesRest.edf"]),
        ("a_*.edf", ["a_1.edf", "a_10.edf"]),
    ],
)
def test_words_in_a_name_count_whole(words, found):
    names = ["a_1.edf", "a_10.edf", "interest.edf", "Rest/b.edf", "P1rest.edf", "eyesRest.edf"]
    assert files_with(names, words) == found
