"""Child processes that never outlive their parent, however it ends."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def child(
    main: Callable[[], object], *arguments: str, **options: Any
) -> Iterator[subprocess.Popen]:
    """Run `main` in a new Python, which imports nothing from the current folder."""
    root = str(Path(__file__).parents[2])
    start = (
        f"import sys; {root!r} in sys.path or sys.path.insert(0, {root!r}); "
        f"from {__name__} import follow_parent; follow_parent(); "
        f"from {main.__module__} import {main.__name__} as main; main()"
    )
    command = [sys.executable, "-P", "-c", start, *arguments]
    # In a session of its own, so that Ctrl-C reaches only the parent, which then ends it.
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True, **options) as new:
        try:
            yield new
        finally:
            new.terminate()
            with suppress(subprocess.TimeoutExpired):
                new.wait(3)
            new.kill()


def follow_parent() -> None:
    def watch() -> None:
        os.read(0, 1)  # returns when the parent's end of the pipe closes
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
