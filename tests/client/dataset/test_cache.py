"""The cache: what is read again, what is deleted, and studies that stay on disk."""

import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recordings as files
from client.dataset import review
from client.dataset.cache import site_data, store
from client.dataset.duplicates import Seen
from client.dataset.folder import open_folder
from client.learning.alignment import Aligner
from client.learning.cohort_inputs import cohort_inputs
from cohorts import write_clinic
from fedeeg import disk_array, load_study, run_study, workers
from fedeeg.digest import digest_of
from fedeeg.disk_array import DiskArray, Part, append_rows, in_one_part, stacked
from fedeeg.errors import InputError
from fedeeg.system.private import exposure
from parties import until
from recordings import INSIGHT
from windows import open_in_excel

BOTH = '[[recordings]]\nfile = "*"\nsubject = "{stem}"\nranges = [{end = 10, class = "rest"}, {start = 10, class = "task"}]\n'
EVENTS = "onset\tduration\ttrial_type\n0\t{}\trest\n9\t4\ttask\n"


def signal(seed):
    return files.eeg(5, 2560, seed)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.delenv("FEDEEG_CACHE", raising=False)
    (folder := tmp_path / "north").mkdir()
    files.brainvision(folder / "a.vhdr", signal(1), INSIGHT)
    files.emotiv_pro(folder / "b.csv", signal(2))
    files.emotiv_edf(folder / "c.edf", signal(3))
    (folder / "site.toml").write_text(BOTH)
    return folder


@pytest.fixture
def study(make_study):
    return make_study(signal={"channels": INSIGHT})


@pytest.fixture
def read_again(site, study, monkeypatch, tmp_path):
    """The files that a call read. It checks that an empty cache would give the same."""
    names, read_raw = [], review.read_raw
    monkeypatch.setattr(review, "read_raw", lambda p, h: names.append(p.name) or read_raw(p, h))

    def read(one=study):
        names.clear()
        found = site_data(open_folder(site), one, strict=False)
        read = list(names)
        with monkeypatch.context() as patch:
            patch.setenv("FEDEEG_CACHE", str(tmp_path / os.urandom(4).hex()))
            fresh = site_data(open_folder(site), one, strict=False)
        assert found.windows.digest == fresh.windows.digest
        assert (found.warnings, found.misfits) == (fresh.warnings, fresh.misfits)
        return read

    return read


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(disk_array, "IN_MEMORY_BYTES", 0)


def cached(site):
    return sorted(path for path in (site / ".fedeeg-cache").rglob("*") if path.suffix == ".f32")


def test_only_what_changed_is_read_again(site, read_again, make_study):
    assert len(read_again()) == 3 and exposure(site / ".fedeeg-cache") is None
    assert read_again(make_study(seed=4, signal={"channels": INSIGHT})) == []
    files.brainvision(site / "d.vhdr", signal(4), INSIGHT)
    (site / "notes.docx").touch()
    assert read_again() == ["d.vhdr"]
    (site / "b.csv").unlink()
    assert read_again() == [] and len(cached(site)) == 3
    stat = (site / "a.eeg").stat()
    (2 * signal(5).T).astype("<i2").tofile(site / "a.eeg")
    os.utime(site / "a.eeg", ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert read_again() == ["a.vhdr"]
    (site / "C_intervalMarker (1).csv").write_text("latency,type\n3,BAD_cough\n")
    assert read_again() == ["c.edf"]
    (site / "site.toml").write_text(BOTH + '[[recordings]]\nfile = "c.edf"\nunit = "uV"')
    assert read_again() == ["c.edf"]
    os.truncate(cached(site)[0], 100)
    assert len(read_again()) == 1
    assert len(read_again(make_study(signal={"channels": INSIGHT, "window": 1}))) == 3


def test_a_duplicate_takes_the_place_of_a_twin_that_is_withdrawn(site, study, read_again):
    (site / "old").mkdir()
    shutil.copy(site / "c.edf", site / "old")
    count = len((before := site_data(open_folder(site), study)).windows)
    (site / "c.edf").unlink()
    assert before.dropped == {"duplicate": count // 3} and read_again() == []
    assert len(site_data(open_folder(site), study).windows) == count


def test_a_file_that_a_header_points_to_counts_under_any_name(site, study, read_again):
    header = (site / "a.vhdr").read_bytes().replace(b"=a.", b"=Jane Roe.")
    (site / "a.vhdr").write_bytes(header)
    (site / "a.eeg").rename(site / "Jane Roe.eeg")
    (site / "a.vmrk").unlink()
    (site / "site.toml").write_text(BOTH.replace('"*"', '"?.*"') + "\n")
    read_again()
    (site / "jane roe.VMRK").write_text("Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\nMk1=Bad Interval,,1,500,0")  # fmt: skip
    assert "a.vhdr" in read_again()
    assert not any(b"Roe" in path.read_bytes() for path in site.glob(".fedeeg-cache/**/*.*"))
    (site / "Jane Roe.eeg").unlink()
    assert read_again() == ["a.vhdr"] and len(cached(site)) == 2


def test_a_table_that_bids_recordings_inherit_counts_for_each(site, read_again):
    for path in site.iterdir():
        path.unlink()
    for seed, name in enumerate(("1/sub-1_task-x", "1/sub-1_task-x_run-2", "2/sub-2_task-y")):
        (path := site / f"sub-{name}_eeg.vhdr").parent.mkdir(exist_ok=True)
        files.brainvision(path, signal(seed), INSIGHT)
    (site / "dataset_description.json").write_text("{}")
    (site / "task-y_events.tsv").write_text(EVENTS.format(5))
    (site / "sub-1/sub-1_task-x_events.tsv").write_text(EVENTS.format(5))
    read_again()
    (site / "sub-1/sub-1_task-x_events.tsv").write_text(EVENTS.format(7))
    (site / "participants.tsv").write_text("participant_id\nsub-1\nsub-2\n")
    assert read_again() == ["sub-1_task-x_eeg.vhdr", "sub-1_task-x_run-2_eeg.vhdr"]
    (site / "task-y_events.tsv").write_text(EVENTS.format(7))
    assert read_again() == ["sub-2_task-y_eeg.vhdr"]


def test_withdrawn_signals_that_cannot_be_deleted_stop_the_site_until_they_can(site, study):
    old = site_data(open_folder(site), study).stored.signals.parts[-1].file
    (site / "c.edf").unlink()
    with open_in_excel(old), pytest.raises(InputError, match=r"withdrawn.*signals\.f32.*Close it"):
        site_data(open_folder(site), study)
    site_data(open_folder(site), study)
    assert len(cached(site)) == 2


def test_inputs_are_made_again_only_for_the_person_who_changed(site, study, large, monkeypatch):
    made, of_person = [], Aligner.of_person

    def counting(self, signals, rows, basis):
        made.extend([len(rows)] * isinstance(signals, DiskArray))
        return of_person(self, signals, rows, basis)

    def inputs():
        made.clear()
        return cohort_inputs(study, site_data(open_folder(site), study).windows)

    monkeypatch.setattr(Aligner, "of_person", counting)
    first = np.asarray(inputs())
    assert made == [18, 18, 18]
    (site / "later").mkdir()
    files.emotiv_edf(site / "later/a.edf", signal(7))
    in_training = inputs()
    assert made == [36] and np.array_equal(in_training[18:54], first[18:])
    shutil.rmtree(site / "later")
    assert np.array_equal(inputs(), first) and made == [18]
    assert len(cached(site)) == 6  # three recordings, and three people's inputs
    with pytest.raises(InputError, match="withdrawn"):
        in_training[-1]


@pytest.mark.parametrize("tables", [
    {"model": {"name": "tangent"}},
    {"model": {"name": "eegnet"}, "federation": {"rounds": 2}},
    {"model": {"name": "tangent"}, "level": "window", "privacy": {"epsilon": 8, "unit": "window"}, "federation": {"rounds": 2}},
])  # fmt: skip
def test_a_study_on_disk_gives_what_it_gives_in_memory(tables, tmp_path, monkeypatch):
    for number in (1, 2):
        write_clinic(tmp_path / "sites" / str(number), 4, 4, first=100 * number)
    simulation = {"dataset": "folder", "data": str(tmp_path / "sites"), "protocol": "holdout"}
    study = load_study(None, tables | {"simulation": simulation})
    found = []
    for limit in (2**30, 0):
        monkeypatch.setattr(disk_array, "IN_MEMORY_BYTES", limit)
        results = run_study(study, tmp_path / str(limit), jobs=1)
        found.append((results, (tmp_path / str(limit) / "model.safetensors").read_bytes()))
    assert found[0] == found[1]


def test_helpers_read_their_share_and_leave_a_failure_to_the_caller(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_STARTING", 0)
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)
    jobs = [tmp_path / name for name in ("first", "held", "absent/failing", "last")]
    own = workers.on_all_cores(os.mkdir, jobs)
    assert [next(own)[0], next(own)[0]] == jobs[:2]
    until(jobs[3].exists)  # only a helper can have made it
    assert list(own) == []


def test_a_helper_can_read_a_site(site, study, read_again, monkeypatch):
    def shared(work, jobs):
        own = workers.on_all_cores(work, jobs)
        yield from (next(own), next(own))
        until(lambda: len(cached(site)) == 3 and not list(site.glob(".fedeeg-cache/.*")))
        yield from own

    with monkeypatch.context() as patch:
        patch.setattr(workers, "_WORTH_STARTING", 0)
        patch.setattr(workers, "usable_cores", lambda: 2)
        patch.setattr(store, "on_all_cores", shared)
        site_data(open_folder(site), study)
    assert read_again() == []


@given(st.data(), st.sampled_from([(3,), (2, 6), (2, 3, 4)]), st.integers(1, 8))
def test_an_array_on_disk_reads_as_one_in_memory(tmp_path_factory, data, shape, step):
    folder, parts, whole = tmp_path_factory.mktemp("array"), [], []
    for number, count in enumerate(data.draw(st.lists(st.integers(1, 5), min_size=1, max_size=3))):
        long = np.random.default_rng(number).normal(size=(*shape[:-1], 50)).astype("f4")
        whole += (rows := [long[..., n * step :][..., : shape[-1]] for n in range(count)])
        with (folder / str(number)).open("wb") as file:
            starts = append_rows(file, np.array(rows), step)
        parts.append(in_one_part(Part(folder / str(number), folder), starts, shape))
    on_disk, whole = stacked(parts), np.array(whole)
    chosen = np.array(data.draw(st.lists(st.integers(0, len(whole) - 1))), int)
    for index in (chosen, -1, slice(1, None, 2), np.isin(np.arange(len(whole)), chosen)):
        assert np.array_equal(on_disk[index], whole[index])
    assert digest_of([on_disk.take(chosen)]) == digest_of([whole[chosen]])


@given(st.integers(0, 10**6))
def test_a_twin_is_found_among_many_however_it_was_rounded(seed):
    rng, seen = np.random.default_rng(seed), Seen()
    recordings = rng.normal(0, 20, (20, 2, 12))
    assert not any(seen.twin(str(n), dict(zip("ab", own, strict=True))) for n, own in enumerate(recordings))  # fmt: skip
    copy = recordings[7] + rng.uniform(-0.29, 0.29, (2, 12)) + 4200
    assert seen.find(dict(zip("ab", copy, strict=True))) == "7"
