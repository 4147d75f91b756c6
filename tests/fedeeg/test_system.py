"""What differs on Windows: open files, access lists, code pages and resets."""

import ast
import asyncio
import gc
import os
import socket
import struct
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
from starlette.responses import Response

from fedeeg.atomic import write_atomically
from fedeeg.errors import InUseError, explained
from fedeeg.imports import PACKAGES, ROOT
from fedeeg.pages.server import listen, serving
from fedeeg.system import files
from fedeeg.system.private import exposure, exposure_by_list, private_folder
from study.audit import Log
from study.network.diagnostics import check_installation
from windows import only_on_windows, open_in_excel

ME = "S-1-5-21-1-2-3-1001"


def test_a_file_is_replaced_once_a_scanner_lets_go(tmp_path, monkeypatch):
    write_atomically(path := tmp_path / "results.csv", b"old")
    with ExitStack() as scanner:
        scanner.enter_context(open_in_excel(path))
        monkeypatch.setattr(files.time, "sleep", lambda _: scanner.close())
        write_atomically(path, b"new")
    assert path.read_bytes() == b"new"


def test_a_file_that_stays_open_is_named_and_left_whole(tmp_path):
    write_atomically(path := tmp_path / "results.csv", b"old")
    with open_in_excel(path), pytest.raises(InUseError) as raised:
        write_atomically(path, b"new")
    assert explained(raised.value).startswith(f"{path}: Another program, such as Excel")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])


def test_a_log_that_is_open_elsewhere_takes_no_entry_and_stays_whole(tmp_path):
    log = Log(tmp_path / "audit.jsonl")
    log.append("first")
    with open_in_excel(log.path), pytest.raises(InUseError):
        log.append("refused")
    log.append("second")
    assert [entry["event"] for entry in Log(log.path).read()] == ["first", "second"]


def test_keys_and_private_folders_are_kept_from_other_users(tmp_path):
    private_folder(folder := tmp_path / "Łódź" / "home")
    private_folder(folder)
    write_atomically(key := tmp_path / "site.key", b"a\nkey", private=True)
    assert (exposure(folder), exposure(key), key.read_bytes()) == (None, None, b"a\nkey")
    with pytest.raises(FileExistsError):
        private_folder(key)


@only_on_windows
def test_doctor_advises_icacls_for_a_key_that_everyone_can_read(tmp_path):
    from fedeeg.system import win32

    os.close(win32.create_file(str(key := tmp_path / "site.key"), "D:P(A;;FA;;;WD)"))
    [finding] = check_installation([key])
    assert "icacls" in finding.text and "chmod" not in finding.text


@pytest.mark.parametrize(
    ("access", "remedy"),
    [
        (f"D:P(A;;FA;;;{ME})(A;;FA;;;SY)(A;;FA;;;BA)", None),
        (f"D:AI(D;;FA;;;BG)(A;ID;FA;;;{ME})", None),
        (f"D:AI(A;ID;FA;;;{ME})(A;ID;0x1200a9;;;BU)", f'/inheritance:r /grant:r "*{ME}:F"'),
        (f"D:P(A;;FA;;;{ME})(A;;FR;;;{ME}0)", "icacls"),
        ("D:NO_ACCESS_CONTROL", "NTFS"),
        ("", "NTFS"),
    ],
)
def test_an_access_list_is_judged_by_whom_it_lets_in(access, remedy):
    warning = exposure_by_list(Path("site.key"), access, ME)
    assert remedy in warning if remedy else warning is None


@pytest.mark.parametrize("chosen", ["cp1252", pytest.param("", marks=only_on_windows)])
def test_redirected_output_loses_no_line(chosen):
    code = "from fedeeg.terminal import log_line; log_line('\\u0141\\xf3d\\u017a joined')"
    environment = os.environ | {"PYTHONIOENCODING": chosen}
    said = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=ROOT)
    assert ("?ód? joined" if chosen else "Łódź joined") in said.decode(chosen or "utf-8")


def test_no_text_file_is_left_to_the_code_page():
    def lacks_encoding(call):
        name = getattr(call.func, "attr", None) or getattr(call.func, "id", None)
        words = [one.value for one in call.args if isinstance(one, ast.Constant)]
        if any(keyword.arg == "encoding" for keyword in call.keywords):
            return False
        if name == "open":
            return bool({"r", "w", "a", "x", "rt", "wt", "r+"} & set(words))
        return len(call.args) < {"read_text": 1, "write_text": 2}.get(name, 0)

    assert [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for package in ("fedeeg", *PACKAGES)
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and lacks_encoding(node)
    ] == []


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_server_outlives_clients_that_reset_during_accept(monkeypatch, caplog):
    loop = asyncio.ProactorEventLoop if sys.platform == "win32" else asyncio.SelectorEventLoop
    faults, accept = [OSError(22, "The network name is no longer available")] * 3, loop.sock_accept

    async def failing(self, listener):
        if faults:
            raise faults.pop()
        return await accept(self, listener)

    monkeypatch.setattr(loop, "sock_accept", failing)
    with listen("127.0.0.1", 0, remedy="") as listener, serving(Response("here"), listener):
        host, port = listener.getsockname()
        for _ in range(20):
            with socket.create_connection((host, port)) as rude:
                abrupt = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)
                rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, abrupt)
        assert httpx.get(f"http://{host}:{port}", trust_env=False, timeout=60).text == "here"
    gc.collect()  # Windows' loop leaves the sockets of failed accepts to the collector
    assert faults == [] and "Traceback" not in caplog.text
