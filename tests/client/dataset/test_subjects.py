"""Who is who, from the names of files and folders."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from client.cli import app
from client.dataset.folder import open_folder
from client.dataset.sheets.ids import lookalikes
from client.dataset.subjects.guess import guess_subjects
from recordings import edf, eeg

STAMP = "2024.07.02T13.54.2{}+08.00.md"
# People are parted by |, and one person's files by commas.
PLAIN = [
    "Year7_01 | Year7_02 | Year7_03",
    "Ward7_02_rest, Ward7_02_task | Ward7_03_rest",
    "Year 7 - 01 | Year 7 - 02",
    "Class7B_01 | Class7B_02",
    "7B_01 | 7B_02 | 7C_03",
    "Year7_anna_rest, Year7_anna_task | Year7_ben_rest",
    "aaaaaaab_s001_t000, aaaaaaab_s002_t000 | aaaaaaac_s001_t000, aaaaaaac_s002_t001",
    "train/aaaaaaab/s001_2002/01_tcp_ar/aaaaaaab_s001_t000, "
    "train/aaaaaaab/s002_2003/02_tcp_le/aaaaaaab_s002_t000 | eval/normal/aaaaaaac_s001_t000",
    "002/00000258/s002_2003_07_21/00000258_s002_t000 | 002/00000259/s002/00000259_s002_t000",
    "sub-ab/ses-1/eeg/sub-ab_ses-1_eeg, sub-ab/ses-2/eeg/sub-ab_ses-2_eeg | sub-c/eeg/sub-c_eeg",
    "S001/S001R01, S001/S001R03 | S003/S003R01",
    "S001R03, S001R04 | S002R03",
    "Subject00_1, Subject00_2 | Subject01_1, Subject01_2",
    "H1_EO, H1_EC | P1_EO, P1_EC | H10_EO",
    "EO_H1, EC_H1 | EO_P1",
    "H S1 EC, H S1 EO | MDD S1 EC, MDD S1 TASK | MDD S2 EC",
    "patients/01 | patients/02 | controls/01 | controls/02",
    "patient_01 | control_01 | control_02",
    "01_patient | 01_control | 02_control",
    "patients/sub-01_eeg | controls/sub-01_eeg",
    "P01_control, P01_stress | P02_control, P02_stress",
    "session1/P01, session2/p1 | session1/P02",
    "day1/007_task, day2/007_task | day1/008_task",
    "T1/P01, T2/P01 | T1/P02, T2/P02",
    "P01_S1, P01_S2, P01_S3 | P02_S1",
    "007_s1, 007_s2 | 008_s1",
    "007/1, 007/2 | 008/1",
    "2024-03-01/P01, 2024-03-08/P01 | 2024-03-01/P02",
    "20240301_101500_007, 20240308_091500_007 | 20240301_111500_008",
    "01.03.2024/007, 08.03.2024/007 | 01.03.2024/008",
    "2023/007, 2024/007 | 2024/008",
    "2001/rest, 2001/task | 2002/rest",
    "rest/01, task/01 | rest/02, task/02",
    "anna_rest, anna_task | ben_rest, Ben_task",
    "rest_anna, task_anna | rest_ben",
    "Anna Smith/eyes open, Anna Smith/eyes closed | Ben Jones/eyes open",
    "anna_session1, anna_session2 | ben_session1",
    "AnnaRest, AnnaTask | BenRest",
    "patient_A_rest, patient_A_task | patient_B_rest",
    "P01_256Hz, P01_500Hz (1) | P02_256Hz - Copy",
    "P01_juggling, P01_knitting | P02_juggling, P02_knitting",
    f"P1_EPOCX_123456_{STAMP.format(1)}, P1_EPOCX_654321_{STAMP.format(2)} | P2_EPOCX_123456_{STAMP.format(3)}",
    "ADHD_part1/v10p | ADHD_part1/v173 | ADHD_part2/v177 | Control_part1/v41p",
    "Arithmetic_sub_1_trial1, Relax_sub_1_trial2, Mirror_image_sub_1_trial1 | Relax_sub_10_trial1",
    "EEGs_Guinea-Bissau/signal-1 | EEGs_Guinea-Bissau/signal-10",
    "norm/S10W1 | norm/S31W | sch/022w1 | sch/192w",
    "S002/S002E01, S002/S002E02 | S003/S003E01",
    "subject104_eeg | subject106_eeg",
    "chb01/chb01_01, chb01/chb01_02, chb01/chb01_03 | chb02/chb02_01",
    "normal/aaaaaaab_s001_t000, abnormal/aaaaaaab_s002_t000 | normal/aaaaaaac_s001_t000",
    "240301_007, 240308_007 | 240301_008",
    "test1_anna, test2_anna | test1_ben",
    "A01T, A01E | A02T, A02E",
    "3fa85f64-5717-4562-b3fc-2c963f66afa6 | 3fa81c2e-1111-4562-b3fc-2c963f66afa6",
]
AMBIGUOUS = [
    "rest_01, task_01 | rest_02, task_02",
    "Oak7_01 | Oak7_02 | Oak7_03",
    "Year7_01 | Year8_01 | Year8_02",
    "siteA/P01 | siteB/P01",
    "controls/01 | tinnitus/01 | tinnitus/02",
    "london/P01, paris/P01 | paris/P02",
    "007_1, 007_2 | 008_1, 008_2",
    "T1/007, T2/007 | T1/008, T2/008",
    "anna_1, anna_2 | ben_1, ben_2",
    "anna1, anna2 | ben1",
    "anna, anna (1) | ben",
    "anna/s1, anna/s2 | ben/s1",
    "anna | ben | cara",
    "anna_juggling, anna_knitting | ben_juggling, ben_knitting",
    "anna_smith_rest | anna_jones_rest | ben_brown_rest",
    " | ".join(f"juggling_{n}, knitting_{n}" for n in range(1, 7)),
    " | ".join(f"juggling/{n}, knitting/{n}" for n in "anna ben cara dan eve".split()),
    "rest, task",
    "session1, session2",
    "2024-03-01_10-00-00, 2024-03-01_11-00-00",
    f"lesson_INSIGHT_A1B2C3_{STAMP.format(1)}, lesson_INSIGHT_D4E5F6_{STAMP.format(2)}",
    f"anna_EPOCX_123456_{STAMP.format(1)}, anna_EPOCX_123456_{STAMP.format(2)} | ben_EPOCX_123456_{STAMP.format(3)}",
    "Y7_anna, Y7_ben",
    "Exp1_S01, Exp2_S01 | Exp1_S02",
    "V1/anna, V2/anna | V1/ben",
    "john_s001_t000, john_s002_t000 | mary_s001_t000",
    "epilepsy/1 | no_epilepsy/1",
    "london/sub-01/sub-01_eeg, paris/sub-01/sub-01_eeg | paris/sub-02/sub-02_eeg",
    "FA7312K0 | FA7312KL",
    "1_anna | 2_anna | 3_ben | 4_ben",
]


def people_in(layout):
    return [[f"{name.strip()}.edf" for name in own.split(",")] for own in layout.split("|")]


@pytest.mark.parametrize("layout", PLAIN + AMBIGUOUS, ids=lambda layout: layout[:30])
def test_people_are_told_apart_and_only_ambiguous_names_are_doubted(layout):
    people = people_in(layout)
    guesses = guess_subjects(file for own in people for file in own)
    found = {}
    for file, guess in guesses.items():
        found.setdefault(guess.subject, []).append(file)
    assert list(found.values()) == people
    assert any(guess.doubt for guess in guesses.values()) == (layout in AMBIGUOUS)


@pytest.mark.parametrize(
    ("file", "subject"),
    [
        ("S002/S002E01.edf", "S002"),
        ("P07 rest.vhdr", "P07"),
        ("day1/007_task.csv", "007"),
        ("sub-ab/eeg/sub-ab_run-1_eeg.edf", "ab"),
        ("pilot_EPOCX_123456_2024.07.02T13.54.25+08.00.md.csv", "pilot"),
        ("Year7_01.edf", "Year7_01"),
        ("aaaaaaab_s001_t000.edf", "aaaaaaab"),
        ("signal-12.csv.gz", "signal-12"),
    ],
)
def test_an_id_is_spelt_as_in_the_name(file, subject):
    assert guess_subjects([file])[file].subject == subject


WORDS = "P S sub- Year7 rest anna patients 01 1 2024-03-01 _ _ / ( ) é ß ²".split()


@given(st.lists(st.lists(st.sampled_from(WORDS), min_size=1, max_size=6).map("".join), max_size=6))
def test_any_names_give_ids_that_a_site_accepts(names):
    subjects = [guess.subject for guess in guess_subjects(f"{n}.edf" for n in names).values()]
    assert (all(subjects), lookalikes(subjects)) == (True, [])


def drafted(folder, layout):
    for seed, file in enumerate(file for own in people_in(layout) for file in own):
        edf(folder / file, dict(zip(["Fp1", "Fp2"], eeg(2, 256, seed), strict=True)))
    said = CliRunner().invoke(app, ["init", str(folder)]).output
    draft = (folder / "site.toml").read_text()
    return said, draft, [entry["subject"] for entry in tomllib.loads(draft)["recordings"]]


def test_init_is_quiet_about_plain_names(tmp_path):
    said, draft, subjects = drafted(tmp_path, "Year7_01 | Year7_02")
    assert subjects == ["Year7_01", "Year7_02"]
    assert ("Warning" in said, "WARNING" in draft, open_folder(tmp_path).warnings) == (0, 0, [])


def test_init_warns_in_the_terminal_and_the_draft(tmp_path):
    said, draft, subjects = drafted(tmp_path, "rest_01, task_01 | rest_02")
    assert subjects == ["01", "02", "01"]
    assert "Warning: The number may count people" in said
    assert ("# WARNING: The number" in draft, draft.count("# CHECK")) == (True, 3)


@pytest.mark.parametrize(
    ("stated", "warned"),
    [
        ({"Year7_01": "Year7", "Year7_02": "Year7"}, ["One subject"]),
        ({"patients/01": "{stem}", "controls/01": "{stem}"}, ["One subject"]),
        ({"rest_01": "{stem}", "task_01": "{stem}"}, ["Files whose"]),
        ({"day1/P01": "{folder}", "day2/P01": "{folder}"}, ["Files whose"]),
        (
            {f"aaaaaaa{who}_s00{n}_t000": f"s00{n}" for who in "bc" for n in (1, 2)},
            ["One subject", "Files whose"],
        ),
        ({"EEG0001": "anna", "EEG0002": "anna"}, []),
        ({"london/P01": "london-1", "paris/P01": "paris-1"}, []),
        ({"H1_EO": "H1", "H1_EC": "H1", "P1_EO": "P1"}, []),
    ],
)
def test_a_site_is_warned_of_subjects_that_look_merged_or_split(tmp_path, stated, warned):
    for name in stated:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.edf").touch()
    entries = (f'[[recordings]]\nfile = "{f}"\nsubject = "{s}"\n' for f, s in stated.items())
    (tmp_path / "site.toml").write_text("".join(entries))
    assert [warning[:11] for warning in open_folder(tmp_path).warnings] == warned
