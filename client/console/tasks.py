"""What the console runs in processes of its own: the site itself, a recording, live use."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime
from importlib import import_module
from typing import Any

from fedeeg.errors import InputError, explained
from fedeeg.processes import child


class Task:
    """One call of a function that takes `say` and plain values, and what it has said."""

    def __init__(self) -> None:
        self.lines: deque[str] = deque(maxlen=200)
        self.address: str | None = None  # of its own page, if it has one
        self.function: Callable[..., object] | None = None  # the one that was started last
        self._process: subprocess.Popen | None = None
        self._stack, self._lock = ExitStack(), threading.RLock()

    @property
    def is_running(self) -> bool:
        return (process := self._process) is not None and process.poll() is None

    def start(self, function: Callable[..., object], **arguments: Any) -> None:
        call = json.dumps([function.__module__, function.__name__, arguments])
        environment = os.environ | {"PYTHONIOENCODING": "utf-8:replace"}
        # A pipe of our own outlives the process, so that its last words are still read.
        ours, theirs = os.pipe()
        threading.Thread(target=self._listen, args=[ours], daemon=True).start()
        with self._lock, os.fdopen(theirs, "wb") as output:
            self.stop()
            started = child(_call, call, stdout=output, stderr=output, env=environment)
            self.function = function
            self.address, self._process = None, self._stack.enter_context(started)

    def stop(self) -> None:
        with self._lock:
            self._stack.close()

    def _listen(self, pipe: int) -> None:
        with os.fdopen(pipe, encoding="utf-8", errors="replace") as output:
            for line in output:
                if found := re.match(r"Open (http://127\.0\.0\.1:\d+/\w+/) ", line):
                    self.address = found[1]
                elif line.strip():
                    self.lines.append(f"{datetime.now():%H:%M:%S} {line.rstrip()}")


def _say(text: str) -> None:
    print(f"{text}\n", end="", flush=True)  # in one write, since several threads speak


def _call() -> None:
    module, name, arguments = json.loads(sys.argv[1])
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a recording is closed
    try:
        getattr(import_module(module), name)(**arguments, say=_say)
    except (InputError, OSError) as error:
        sys.exit(f"Error: {explained(error)}")
    except KeyboardInterrupt:
        print("Stopped.")
