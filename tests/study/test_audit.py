import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from study.audit import DamagedError, Log, verify


def written(folder, count=4):
    log = Log(folder / "audit.jsonl")
    for number in range(count):
        log.append("round", site="Süd\n", number=number)
    return log


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    log = written(tmp_path_factory.mktemp("audit"))
    return log, log.path.read_bytes()


@given(st.data())
def test_any_changed_byte_or_cut_shows(sound, data):
    log, content = sound
    at = data.draw(st.integers(0, len(content) - 1))
    for damaged in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
        log.path.write_bytes(damaged)
        with pytest.raises(DamagedError):
            log.read()
        with pytest.raises(DamagedError):
            log.append("more")


@pytest.mark.parametrize("order", [(0, 2, 3), (1, 2, 3), (0, 2, 1, 3), (0, 1, 2), (0, 1, 1, 2, 3)])
def test_lines_cannot_be_dropped_moved_or_repeated(tmp_path, order):
    log = written(tmp_path)
    lines = log.path.read_bytes().splitlines(keepends=True)
    log.path.write_bytes(b"".join(lines[n] for n in order))
    with pytest.raises(DamagedError):
        Log(log.path).read()


def test_a_line_cut_short_by_a_crash_is_dropped(tmp_path):
    log = written(tmp_path)
    with log.path.open("ab") as file:
        file.write(b'{"format": 1, "n": 5, "ti')
    Log(log.path).append("next")
    assert [json.loads(line)["n"] for line in log.path.read_text().splitlines()] == [1, 2, 3, 4, 5]


def test_a_noted_hash_shows_a_log_that_was_written_anew(tmp_path):
    log = written(tmp_path)
    noted = log.read()[-1]["hash"]
    log.append("later")
    assert "is whole" in verify(log, expect=noted)
    log.path.unlink(), log.path.with_suffix(".head").unlink()
    with pytest.raises(DamagedError, match="rewritten"):
        verify(written(tmp_path, 3), expect=noted)


def test_writers_take_turns(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: written(tmp_path, 10), range(4)))
    assert len(Log(tmp_path / "audit.jsonl").read()) == 40
