"""What the tests of processes run in them. It is light to import."""

import os
import signal
import subprocess
import sys
import time

from fedeeg.processes import child, lines_of, start_worker

PIPED = {"stdout": subprocess.PIPE, "encoding": "utf-8"}


def load_numpy():
    time.sleep(0.3)  # so that the thread that follows the parent is waiting
    import numpy

    print("Łódź", numpy.ones(2).sum(), sys.prefix)


def sleep():
    print(os.getpid(), flush=True)
    time.sleep(600)


def clean_up():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        globals()[sys.argv[1]]()
    except KeyboardInterrupt:
        print("cleaned up", flush=True)


def listen():
    """As a site waits for its SuperNode."""
    with child(sleep, **PIPED) as other:
        for line in lines_of(other):
            print(line, end="", flush=True)


def work():
    start_worker(int(sys.argv[1]))
    sleep()


def keep_a_worker():
    start = "import children; children.work()"
    subprocess.run([sys.executable, "-c", start, str(os.getpid())], stdout=sys.stdout)


def keep_a_child():
    with child(sleep, stdout=sys.stdout) as other:
        other.wait()


def close_the_window():
    """Calls the handler as Windows does: in a new thread, and ending the process after it."""
    import threading

    from fedeeg.system import win32
    from fedeeg.terminal import CommandLine

    def close():
        time.sleep(0.3)
        win32._handlers[0](2)
        os._exit(1)

    app = CommandLine()

    @app.command(interrupted="cleaned up")
    def wait():
        threading.Thread(target=close, daemon=True).start()
        time.sleep(600)

    app([])
