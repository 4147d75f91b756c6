import datetime

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from client.dataset.sheets.labels import read_sheet
from fedeeg.errors import InputError

SHEET = "file,subject,class,start,end\nZoë.edf,007,rest,0,60.5\nb.csv,NA,task,,\n"
RIGHT = [("Zoë.edf", "007", None, [(0, 60.5, "rest")]), ("b.csv", "NA", "task", [])]


def entries(path, content=None):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return [
        (e.file, e.subject, e.label, [(r.start, r.end, r.label) for r in e.ranges])
        for _, e in read_sheet(path)
    ]


@pytest.mark.parametrize(
    "content",
    [
        SHEET.encode("utf-8-sig"),
        SHEET.replace(",", "\t").encode("utf-16"),
        SHEET.encode("cp1252"),
        SHEET.replace("ë", "e\u0308").replace("\n", "\r\n"),
        "sep=;\n" + SHEET.replace(",", ";").replace("60.5", "60,5"),
        "Labels, spring term\n\n" + SHEET.replace("\n", "\n,,,,\n\n"),
        SHEET.replace(
            "file,subject,class,start,end", "FileName, Participant ID ,CONDITION,Onset (s),duration"
        ),
        SHEET.replace("start,end", "start_ms,End [ms]").replace("60.5", "60500"),
        SHEET.replace("60.5", "0:01:00.5").replace("end\n", "end,notes\n"),
    ],
    ids=range(9),
)
def test_reads_as_people_save_it(tmp_path, content):
    assert entries(tmp_path / "labels.csv", content) == RIGHT


def test_a_workbook_reads_as_its_author_sees_it(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("labels")
    for row in (["Spring"], [], ["File", "Subject", "Class", "Start", "End"]):
        sheet.append(row)
    sheet.append(["Zoë.edf", 7, "rest", 0, datetime.time(0, 1, 0, 500_000)])
    sheet.append(["b.csv", "NA", "task"])
    sheet["B4"].number_format = "000"
    book.save(tmp_path / "labels.xlsx")
    assert entries(tmp_path / "labels.xlsx") == RIGHT
    sheet["E4"].number_format = "h:mm"
    book.save(tmp_path / "labels.xlsx")
    with pytest.raises(InputError, match=r"row 4.*minutes or hours"):
        entries(tmp_path / "labels.xlsx")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "labels.xlsx")
    with pytest.raises(InputError, match="several worksheets"):
        entries(tmp_path / "labels.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SHEET.replace("60.5", '"1,200"'), "line 2.*thousands or decimals"),
        (SHEET.replace(",", ";").replace("60.5", "1.200"), "line 2.*thousands or decimals"),
        (SHEET.replace("60.5", "60,5"), "line 2 has more cells"),
        (SHEET.replace("60.5", "1:30"), "minutes or hours"),
        (SHEET.replace("60.5", "a minute"), "not a number"),
        (SHEET.replace("60.5", ""), "no end or duration"),
        (SHEET.replace(",0,", ",70,"), "70 to 60.5 s"),
        (SHEET.replace("b.csv", ""), "line 3 names no file"),
        (SHEET.replace("007", "#REF!"), "spreadsheet's error"),
        (SHEET.replace("class", "patient"), "could be the subject column"),
        (SHEET.replace("start,end", "start (h),end (h)"), "seems to hold times"),
        (SHEET.replace("start,end", "t_start,t_end"), "seems to hold times"),
        (SHEET.replace("start,end", "start (min),end"), "unit in each"),
        (SHEET.replace("file", "Datei"), "no row of headings with file"),
        (SHEET.replace("Zoë", "Зоя").encode("cp1251"), "line 2 is in an unknown code page"),
    ],
    ids=range(15),
)
def test_what_is_ambiguous_is_refused_with_the_reason(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        entries(tmp_path / "labels.csv", content)


@given(
    st.integers(0, len(SHEET)),
    st.integers(0, 20),
    st.binary(max_size=3) | st.sampled_from([b'"', b";", b"-", b"9e99"]),
)
@pytest.mark.filterwarnings("ignore:These columns")
def test_a_mangled_sheet_gives_entries_or_a_clear_error(tmp_path_factory, at, cut, junk):
    path, whole = tmp_path_factory.getbasetemp() / "mangled.csv", SHEET.encode()
    try:
        assert all(file for file, *_ in entries(path, whole[:at] + junk + whole[at + cut :]))
    except InputError as error:
        assert "mangled.csv" in str(error)
