import json

import openpyxl
import pytest

from client.dataset.diagnoses import controls_first
from client.dataset.folder import open_folder
from client.dataset.sheets.ids import match_ids
from client.dataset.sheets.patients import read_patients, spelt_alike
from cohorts import write_clinic, write_person
from fedeeg.errors import InputError
from parties import command
from recordings import INSIGHT, edf, eeg


def inspected(folder, *options, status=0):
    return json.loads(command("site", "inspect", folder, "--json", *options, status=status))


def classes_in(folder):
    return {subject: list(own) for subject, own in inspected(folder)["windows"].items()}


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ("H1 H10", {"H1_EO": "H1", "H10_EO": "H10", "h01EC": "H1", "CH1": None, "H100_EO": None}),
        ("H1", {"H10_EO": None, "rest/H-1/a": "H1"}),
        ("12 13 1", {"signal-12": "12", "signal-13_run-1": "13", "signal-99_run-1": None}),
        ("1 2 7 8", {"007_1": "7", "008_1": "8", "008_2": "8", "001_2": "1", "099_1": None}),
        ("1 2 4 8", {"P001_EC": "1", "P002_EC": "2", "Smith (4)": None, "test_8Hz": None}),
        ("3 4", {"2020-03-04 p3": "3", "2020-03-04 p9": None}),
        ("sub-001 2.0", {"001": "sub-001", "sub-2_rest": "2.0"}),
        ("P1 P1-2", {"P1_EO": "P1", "P1-2_EO": "P1-2"}),
        ("H_S1 MDD_S1", {"H S1 EC": "H_S1", "MDD S1 EC": "MDD_S1", "MDD S11 EC": None}),
    ],
)
def test_an_id_finds_its_own_files_only(ids, expected):
    matched, problems = match_ids({name: name for name in expected}, ids.split())
    assert ({name: matched.get(name) for name in expected}, problems) == (expected, [])


@pytest.mark.parametrize(
    ("ids", "names"),
    [("A1 B2", ["A1_B2"]), ("1 2", ["H1", "P1", "H2", "P2"]), ("1 2", ["1_2", "2_1"])],
)
def test_a_name_that_could_be_of_two_people_is_a_problem(ids, names):
    assert "patient list" in match_ids({name: name for name in names}, ids.split())[1][0]


@pytest.mark.parametrize(
    "content",
    [
        b"Patient ID,Diagnosis,Age,Sex\nH1,Control,41,F\nH2,Epilepsy,8.5,male",
        "Cohort 2026\n\nsubject.id;Age (years);Gender;GROUP;Eye.condition\r\nH1;41;w;Control ;open\r\nH2;8,5;M;Epilepsy;open\r\n;;;;".encode(
            "utf-16"
        ),
        b"\xef\xbb\xbfparticipant_id\tage\tsex\tdx\tGroup\nH1\t41 y\tf\tControl\t1\nH2\t8.5\tm\tEpilepsy\t1\nh01\t41\tf\tcontrol\t2",
        None,
    ],
    ids=["csv", "a spreadsheet's", "tsv", "xlsx"],
)
@pytest.mark.filterwarnings("ignore:The diagnosis is taken")
def test_lists_as_people_save_them(content, tmp_path):
    path = tmp_path / ("list.csv" if content else "list.xlsx")
    if content:
        path.write_bytes(content)
    else:
        book = openpyxl.Workbook()
        for row in (
            ["ID", "Group", "Age", "Sex"],
            ["H1", "Control", 41, "F"],
            ["H2", "Epilepsy", 8.5, "M"],
        ):
            book.active.append(row)
        book.save(path)
    found = [(p.id, p.diagnosis, p.age, p.sex) for p in read_patients(path)]
    assert found == [("H1", "Control", 41, "female"), ("H2", "Epilepsy", 8.5, "male")]


def test_people_without_files_and_files_without_people_are_listed(tmp_path):
    write_clinic(tmp_path, 1, 1)
    for seed, name in enumerate(["H10_EO", "H1_EC", "H5_EO"], 10):
        write_person(tmp_path / f"{name}.edf", seed, 0)
    with (tmp_path / "patients.csv").open("a") as file:
        file.write("\nH4,Control,,\nH5,n/a,,")
    found = inspected(tmp_path)
    assert found["windows"] == {"H1": {"control": 30}, "H2": {"epilepsy": 15}}
    assert [text.split(": ")[1] for text in found["warnings"]] == ["H4.", "H5.", "H10_EO.edf."]
    assert found["problems"] == []


def test_a_bids_folder_takes_its_classes_from_participants_and_not_from_events(tmp_path):
    for n in (1, 2):
        write_person(tmp_path / f"sub-00{n}/eeg/sub-00{n}_task-rest_eeg.edf", n, 0)
        (tmp_path / f"sub-00{n}/eeg/sub-00{n}_task-rest_events.tsv").write_text(
            "onset\tduration\ttrial_type\n0\t8\topen"
        )
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tGroup\tWard\nsub-001\tA\tx\nsub-002\tC\ty"
    )
    (tmp_path / "site.toml").write_text('sheet = "participants.tsv"')
    assert classes_in(tmp_path) == {"001": ["a"], "002": ["c"]}
    (tmp_path / "site.toml").write_text('sheet = "participants.tsv"\ndiagnosis = "ward"')
    assert classes_in(tmp_path) == {"001": ["x"], "002": ["y"]}


def test_in_a_sheet_of_files_a_diagnosis_labels_what_markers_do_not(tmp_path):
    write_person(tmp_path / "first.edf", 1, 0)
    edf(
        tmp_path / "second.edf",
        dict(zip(INSIGHT, eeg(5, 1280), strict=True)),
        annotations=[(0, 6, "rest")],
    )
    (tmp_path / "list.csv").write_text(
        "File,Patient ID,Group\nfirst,A7,Epilepsy\nsecond,B2,Control"
    )
    (tmp_path / "site.toml").write_text('sheet = "list.csv"\n[classes]\nrest = "rest"')
    assert classes_in(tmp_path) == {"A7": ["epilepsy"], "B2": ["rest"]}


def test_init_finds_the_list(tmp_path):
    (write_clinic(tmp_path, 1, 1) / "site.toml").unlink()
    command("site", "init", tmp_path)
    assert classes_in(tmp_path) == {"H1": ["control"], "H2": ["epilepsy"]}


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        (
            "ID,Group\nH1,Control\nH01,Epilepsy",
            "line 3 gives H01 two diagnoses: Epilepsy here, and Control in line 2",
        ),
        ("ID,Group\n,Control", "line 2 has no id"),
        ("ID,Group\nH1,#N/A", "spreadsheet's error"),
        ("ID,Group\n", "lists nobody"),
        ("Name,Illness\nH1,Control", "Patient ID and Diagnosis or Group"),
    ],
)
def test_a_bad_list_is_refused_with_the_reason(rows, why, tmp_path):
    (tmp_path / "list.csv").write_text(rows)
    (tmp_path / "site.toml").write_text('sheet = "list.csv"')
    with pytest.raises(InputError, match=why):
        open_folder(tmp_path)


def test_a_diagnosis_spelt_two_ways_is_a_problem_until_the_site_says_what_it_means(tmp_path):
    write_clinic(tmp_path, 1, 2)
    (tmp_path / "patients.csv").write_text("ID,Group\nH1,Control\nH2,Epilepsy\nH3,Epilepsie")
    assert "'Epilepsy' and 'Epilepsie' seem to be one" in open_folder(tmp_path).problems[0]
    (tmp_path / "site.toml").write_text('sheet = "patients.csv"\n[classes]\nEpilepsie = "epilepsy"')
    assert classes_in(tmp_path)["H3"] == ["epilepsy"] and not open_folder(tmp_path).problems


@pytest.mark.parametrize(
    "pair",
    [
        "control/controls",
        "control/contorl",
        "Healthy/Control",
        "AD HD/ADHD",
        "non-epileptic/Non epileptic",
        "schizophrenia/schizofrenia",
    ],
)
def test_slips(pair):
    assert spelt_alike(*pair.split("/"))


@pytest.mark.parametrize(
    "pair",
    [
        "type 1/type 2",
        "typical/atypical",
        "AD/MD",
        "MCI/aMCI",
        "ADHD-I/ADHD-C",
        "epilepsy/no epilepsy",
        "APOE+/APOE-",
        "hypoactive/hyperactive",
        "stage II/stage III",
        "Control/control",
    ],
)
def test_not_slips(pair):
    assert not spelt_alike(*pair.split("/"))


def test_the_condition_is_the_positive_class():
    assert controls_first(["control", "adhd"]) == ["control", "adhd"]
    assert controls_first(["epilepsy", "no epilepsy"]) == ["no epilepsy", "epilepsy"]
