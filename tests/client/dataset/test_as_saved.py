"""Site files and sheets, and the names in them, as other programs leave them."""

import pytest

from client.dataset.folder import open_folder
from client.dataset.sheets.labels import read_sheet
from client.dataset.sheets.patients import read_patients
from fedeeg.errors import InputError


def site(folder, toml, *names, encoding="utf-8"):
    for name in names:
        (folder / name).touch()
    (folder / "site.toml").write_text(toml, encoding=encoding)
    return open_folder(folder)


def subjects(found):
    assert found.problems == []
    return [listing.subject for listing in found.listings]


def test_a_stem_has_no_ending_left(tmp_path):
    toml = 'ignore = ["d"]\n[[recordings]]\nfile = "*"\nsubject = "{Stem}"'
    found = site(tmp_path, toml, "a.csv.gz", "b.1.csv.txt", "c.csv", "d.csv.gz")
    assert subjects(found) == ["a", "b.1", "c"]


@pytest.mark.parametrize("sheet", ["labels.csv", "labels (1).csv", "labels.csv.txt"])
def test_a_sheet_finds_its_files_though_either_was_renamed(tmp_path, sheet):
    rows = "7,w,rest\na,x,rest\nb.csv,y,rest\nc.csv,z,rest"
    (tmp_path / sheet).write_text(f"file,subject,class\n{rows}")
    found = site(tmp_path, 'sheet = "labels.csv"', "007.edf", "a.csv.gz", "b (1).csv", "c.csv.txt")
    assert subjects(found) == list("wxyz")


def test_a_name_that_fits_several_copies_is_a_problem(tmp_path):
    found = site(tmp_path, '[[recordings]]\nfile = "a.edf"', "a (1).edf", "a (2).edf")
    assert "could be a (1).edf, a (2).edf" in found.problems[0]


@pytest.mark.parametrize(
    "text",
    [
        ",id,group\n0,12,A\n1,13,B",
        '"id","group"\n"1",12,"A"\n"2",13,"B"',
        '"id" "group"\n"1" 12 "A"\n"5" 13 "B"',
        "id\tgroup\n1\t12\tA\n2\t13\tB",
        '"id,group"\n"12,A"\n"13,B"',
        "# id,Seen (ward, day),group,notes\n12,x,A,ill\n13,y,B,",
        "id,Group (A=well, B=ill)\n12,A\n13,B",
        "id,notes,group\n12,sad :(,A\n13,fine :),B",
    ],
)
def test_a_list_keeps_its_columns(tmp_path, text):
    (tmp_path / "list.csv").write_text(text)
    found = read_patients(tmp_path / "list.csv")
    assert [(one.id, one.diagnosis) for one in found] == [("12", "A"), ("13", "B")]


def ends(folder, *cells):
    rows = "".join(f'a.edf,rest,0,"{cell}"\n' for cell in cells)
    (folder / "a.csv").write_text(f"file,class,start (s, from onset),end\n{rows}", "utf-8")
    return [entry.ranges[0].end for _, entry in read_sheet(folder / "a.csv")]


@pytest.mark.parametrize(
    "cell", ["1,200.25", "1.200,25", "1 200,25", "1\u202f200,25", "1'200.25", "1\u2019200.25"]
)
def test_thousands_with_one_meaning_are_read(tmp_path, cell):
    assert ends(tmp_path, cell) == [1200.25]


def test_other_cells_can_show_what_a_comma_means(tmp_path):
    assert ends(tmp_path, "1,200.25", "1,300", "1,000,000") == [1200.25, 1300, 1e6]
    assert ends(tmp_path, "1.200,25", "1.300", "1,300") == [1200.25, 1300, 1.3]
    for cells in (["1,20.5"], ["1.200.25"], ["1,200.25", "1.200,25", "1,300"]):
        with pytest.raises(InputError, match=r"not a number|thousands or decimals"):
            ends(tmp_path, *cells)


def test_a_site_file_in_a_code_page(tmp_path):
    toml = '[[recordings]]\nfile = "Zoë.edf"\nsubject = "Müller"'
    assert subjects(site(tmp_path, toml, "Zoë.edf", encoding="cp1252")) == ["Müller"]
    assert site(tmp_path, '# Больница\nname = "a"', encoding="cp1251").name == "a"
    with pytest.raises(InputError, match="unknown code page"):
        site(tmp_path, 'name = "Больница"', encoding="cp1251")


@pytest.mark.parametrize("rate", ["1.000", "1,000", '"1,000"', "1 000"])
def test_a_rate_with_thousands_is_refused(tmp_path, rate):
    with pytest.raises(InputError, match="write sfreq = 1000"):
        site(tmp_path, f'[[recordings]]\nfile = "*"\nsfreq = {rate}')
    toml = f'[[recordings]]\nfile = "*"\nsfreq = 250.000  # not sfreq = {rate}'
    assert site(tmp_path, toml, "a.csv").listings[0].hints.sfreq == 250
