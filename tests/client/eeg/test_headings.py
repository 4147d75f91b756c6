"""Headings and titles of signal files, as loggers and other programs write them."""

import numpy as np
import pytest

from fedeeg.errors import InputError
from recordings import events, read, scalp

DATA = np.random.default_rng(0).normal(0, 20, (256, 3)).round(1)


def written(path, head, row="{t},{a},{b},{c},{m}"):
    rows = (
        row.format(n=n, r=n + 1, t=n / 128, ms=n / 0.128, a=a, b=b, c=c, m=int(n == 128))
        for n, (a, b, c) in enumerate(DATA)
    )
    (path / "a.csv").write_text("\n".join([head, *rows]), encoding="utf-8")
    return path / "a.csv"


PLAIN = "{t},{a},{b},{c},{m}"


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Time,MARKERS['Blank','Image'],Fp1,Fp2,O1,Marker", "{t},0,{a},{b},{c},{m}"),
        ('Time,Stimuli["a", "b"],Fp1,Fp2,O1,Marker', "{t},0,{a},{b},{c},{m},"),
        ("Time,Ref (Cz,Fz),Fp1,Fp2,O1,Marker", "{t},0,{a},{b},{c},{m}"),
        ("Time,'a, b',Fp1,Fp2,O1,Marker", "{t},0,{a},{b},{c},{m}"),
        ("['Time', 'Fp1', 'Fp2', 'O1', 'Marker']", PLAIN),
        ('["Time", "Fp1", "Fp2", "O1", "Marker"]', PLAIN),
        ("\"['Time', 'Fp1', 'Fp2', 'O1', 'Marker']\"", PLAIN),
        ("['Time', 'Fp1', 'Fp2', 'O1', 'Marker']", PLAIN.replace(",", "\t")),
        ("['Time' 'Fp1' 'Fp2' 'O1' 'Marker']", PLAIN),
        ("Time,['Fp1', 'Fp2', 'O1'],Marker", PLAIN),
        ("Time,\"['Fp1', 'Fp2', 'O1']\",Marker", PLAIN),
        ("Time,[Fp1,Fp2,O1],Marker", PLAIN),
        ("[Time],[Fp1],[Fp2],[O1],[Marker]", PLAIN),
        ('"Time","Fp1 [uV]","Fp2 [uV]","O1 [uV]","Marker"', PLAIN),
        ("Time (s, UTC),Fp1 (uV, raw),Fp2,O1,Marker (0=none, 1=go)", PLAIN),
        ('"Time, ms","Fp1, µV",Fp2,O1,Marker', PLAIN.replace("{t}", "{ms}")),
        ("Time, s,Fp1, uV,Fp2, uV,O1, uV,Marker", PLAIN),
        ("Time (s) Fp1 (uV) Fp2 (uV) O1 (uV) Marker", PLAIN.replace(",", " ")),
        ("Time (s; UTC);Fp1;Fp2;O1;Marker", PLAIN.replace(",", ";")),
        ("# Time,Fp1,Fp2,O1,Marker", PLAIN.replace(",", " ")),
        ("# Time Fp1 Fp2 O1 Marker", PLAIN.replace(",", " ")),
        ("%Fp1,Fp2,O1,Marker,Time", "{a},{b},{c},{m},{t}"),
        ("# columns: Fp1,Fp2,O1,Marker,Time", "{a},{b},{c},{m},{t}"),
        ("# channels: Fp1, Fp2, O1\nTime,Fp1,Fp2,O1,Marker", PLAIN),
        ("# Time,Fp1,Fp2,O1,Marker\n# s,uV,uV,uV,", PLAIN),
        ("Time,Fp1,Fp2,O1,Marker\ns,-,-,-,-", PLAIN),
        ("Time,Fp1,Fp2,O1,Marker\n[s],[uV],(uV),µV,code", PLAIN),
        ("#,Time,Fp1,Fp2,O1,Marker", "{r}," + PLAIN),
        (",Time,Fp1,Fp2,O1,Marker", "{n}," + PLAIN),
        ('"Time","Fp1","Fp2","O1","Marker"', '"{r}",' + PLAIN),
        ('"Fp1" "Fp2" "O1" "Marker" "Time"', '"{r}" {a} {b} {c} {m} {t}'),
        ('"Time,Fp1,Fp2,O1,Marker"', f'"{PLAIN}"'),
    ],
)
def test_each_heading_stays_above_its_column(tmp_path, head, row):
    raw, warnings = read(written(tmp_path, head, row))
    assert (scalp(raw), raw.info["sfreq"], warnings) == (["Fp1", "Fp2", "O1"], 128, [])
    assert pytest.approx(DATA, abs=1e-3) == raw.get_data("eeg").T * 1e6
    assert events(raw) == [(128, 0, "1")]


def test_numbered_columns_beside_an_index(tmp_path):
    path = written(tmp_path, ",0,1,2", "{n},{a},{b},{c}")
    raw, _ = read(path, sfreq=128, channels={"0": "Fp1", "1": "Fp2", "2": "O1"})
    assert pytest.approx(DATA, abs=1e-3) == raw.get_data("eeg").T * 1e6


def test_a_remark_may_say_that_a_column_is_no_signal(tmp_path):
    raw, _ = read(written(tmp_path, "Time,Fp1 (quality),'Fp1 [mV]',Fp2,Marker\ns,,,uV,"))
    assert pytest.approx(DATA[:, 1:], abs=1e-3) == raw.get_data("eeg").T * [1e3, 1e6]


def test_a_row_of_units_may_say_so_too(tmp_path):
    raw, warnings = read(written(tmp_path, "Time,Fp1,Fp2,O1,Marker\ns,uV,uV,kOhm,"))
    assert (scalp(raw), "kOhm" in warnings[0]) == (["Fp1", "Fp2"], True)


def test_a_shift_that_cannot_be_undone_is_not_silent(tmp_path):
    path = written(tmp_path, "Time,Note, free,Fp1,Fp2,O1,Marker", "{t},0,{a},{b},{c},{m}")
    assert "shifted" in read(path)[1][0]
    with pytest.raises(InputError, match="5 cells, not 4"):
        read(written(tmp_path, "Sample,Fp1,Fp2,O1", "{n},{a},{b},{c},{m}"), sfreq=128)


@pytest.mark.parametrize(
    ("title", "sfreq"),
    [
        *((f"Sampling rate: {n} Hz", 1000) for n in "1.000|1,000|1 000|1'000|1.000,0".split("|")),
        ("Sampling rate: 1,000.00", 1000),
        ("Sampling rate: 1e3", 1000),
        ("Sampling rate: 128,5 Hz", 128.5),
        ('"Sampling rate","128,0"', 128),
        ("Sampling rate;256,000;Hz", 256),
        ("Sample rate [kHz]: 0,5", 500),
        ("Sampling rate: 1.024 kHz", 1024),
        ("% fs = 250", 250),
    ],
)
def test_a_stated_rate(tmp_path, title, sfreq):
    assert read(written(tmp_path, f"{title}\nFp1,Fp2,O1", "{a},{b},{c}"))[0].info["sfreq"] == sfreq


def test_a_given_rate_that_may_hold_thousands(tmp_path):
    path = written(tmp_path, "Fp1,Fp2,O1", "{a},{b},{c}")
    with pytest.raises(InputError, match="If you mean 1024 Hz"):
        read(path, sfreq=1.024)
    assert "If you mean 20000 Hz" in read(path, sfreq=20.000)[1][0]
