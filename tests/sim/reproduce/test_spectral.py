"""The spectral recipe, on generated people whose answers are known."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from parties import write_cued
from sim.cli import app
from sim.reproduce.papers.spectral import classification
from sim.reproduce.papers.spectral.cohort import WINDOWS, Member, Participants
from study.query_schema import Analysis
from study.spectrum import MEASURES


def reproduce(data, out, status=0):
    arguments = ["reproduce", "spectral", "--quick", "--data", str(data), "--out", str(out)]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    if status:
        return result.output
    found = json.loads((out / "reproduction.json").read_text())
    return found, {row[0]: row[1:] for row in found["tables"][0]["rows"]}


def test_own_sites_with_a_planted_effect(tmp_path):
    for n in range(12):
        high = n >= 6
        site = write_cued(
            tmp_path / "data" / "ab"[n % 2],
            n,
            theta=40 * 0.85**n,
            slowness=1 - n / 50 - 0.3 * high,
            seconds=12,
        )
        with (site / "participants.tsv").open("a") as file:
            file.write(
                "participant_id\trbans_attention\n" * (n < 2) + f"sub-{n}\t{100 + 20 * high}\n"
            )
    found, rows = reproduce(tmp_path / "data", tmp_path / "out")
    assert found["dataset"] == "folder" and len(found["figures"]) == 3
    assert rows["your recordings: correlation of TBR with RT"][2].startswith("+1.00")
    assert (
        "is found again" in found["departures"][0]
        and "does not replicate" in found["departures"][1]
    )
    published, *ours = (cell["share"] for cell in rows["your recordings: LDA on TBR, AGR and RT"])
    assert (published, ours) == (0.7111, [1, 1, 1])
    assert found["tables"][2]["rows"][1][1:] == [0, 6, 6]
    assert all(float(row[2]) < 1e-6 for row in found["tables"][-1]["rows"])


def test_a_folder_that_holds_both_stand_ins(tmp_path, write_eegmat):
    data = write_eegmat(tmp_path / "data" / "eegmat", 8, seconds=4).parent
    assert "lacks subject-info.csv" in reproduce(data, tmp_path / "out", status=2)
    scores = "".join(f"Subject{n:02},{s}\n" for n, s in enumerate([0, 20, 20, 20, 20, 30, 30, 30]))
    (data / "eegmat/subject-info.csv").write_text("Subject,Number of subtractions\n" + scores)
    for n in range(5):
        own = write_cued(tmp_path / "own", n, slowness=0.4 + n / 10, seconds=12)
        signal = 1e6 * mne.io.read_raw(own / f"sub-{n}_eeg.fif", verbose="error").get_data()
        columns = {
            "timestamps": 1.5e9 + np.arange(signal.shape[1]) / 128,
            "AF7": signal[0],
            "AF8": signal[1],
        }
        pd.DataFrame(columns).to_csv(data / f"subject{n}_eeg.csv.gz", index=False)
        events = (
            (own / f"sub-{n}_events.tsv")
            .read_text()
            .replace("other", "valid")
            .replace("target", "invalid")
        )
        (data / f"subject{n}_events.tsv").write_text(events)
    found, rows = reproduce(data, tmp_path / "out")
    assert (found["dataset"], found["stand_in"]) == ("muse-cueing+eegmat", True)
    assert "muse-cueing: correlation of AGR with RT" in rows
    assert rows["eegmat: LDA on TBR and AGR"][2] == rows["eegmat: LDA on TBR and AGR"][3]
    assert any("no LDA for muse-cueing" in text for text in found["departures"])


def test_data_of_no_known_kind_is_named(tmp_path):
    (tmp_path / "data").mkdir()
    assert "fedeeg-site init" in reproduce(tmp_path / "data", tmp_path / "out", status=2)


def test_choosing_on_everyone_finds_accuracy_in_noise_and_the_sound_choice_does_not():
    rng, shares = np.random.default_rng(0), []
    for _ in range(10):
        members = [
            Member(
                subject=str(n), site=None, trials=9, score=100 + 20 * (n % 2), spectrogram=None, groups=[],
                measures=[dict(zip(MEASURES, rng.lognormal(size=16), strict=True)) for _ in WINDOWS],
            )
            for n in range(20)
        ]  # fmt: skip
        analysis = Analysis(channels=["Fp1"], conditions=["x"])
        cohort = Participants(
            name="", credit="", score="", is_rbans=True, analysis=analysis, members=members
        )
        best = classification.compare(cohort, repeats=1, sites=2, seed=0)[-1]
        shares.append([best.as_published.mean(), best.sound.mean()])
    leaky, sound = np.mean(shares, axis=0)
    assert leaky > 0.7 and sound == pytest.approx(0.5, abs=0.1)
