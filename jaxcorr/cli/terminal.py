"""All that the command prints: its output, its messages and its progress."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator

from jaxcorr.support.progress import listening

# Work that ends sooner than this many seconds shows no progress.
PATIENCE = 5.0
# After Ctrl-C, Python has this many seconds to remove any half-written file and end by itself.
GRACE = 1.0

_interrupted = threading.Event()


def printable(text: str) -> str:
    """One line, whatever line breaks or control characters the text holds."""
    return "".join(c if c.isprintable() else " " for c in text)


def show(*lines: str) -> None:
    """Print lines of the output. A name or a unit from a file cannot control the terminal."""
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def say(message: str) -> None:
    """Print a message on standard error."""
    print(f"jaxcorr: {printable(' '.join(message.split()))}", file=sys.stderr)


def interrupted() -> int:
    """Say once that Ctrl-C was pressed, and return the exit status for that."""
    if not _interrupted.is_set():
        say("interrupted")
    _interrupted.set()
    return 130


def end_soon_after_interrupt() -> None:
    """End the process shortly after Ctrl-C, even within a compiled program, which cannot see it."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while signal.SIGINT not in reader.recv(64):
            pass
        time.sleep(GRACE)
        os._exit(interrupted())

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def working(what: str) -> Iterator[None]:
    """Show what is being done, and for how long, and how far a long pass over pairs is."""
    done = threading.Event()
    start = time.monotonic()
    live = sys.stderr.isatty()
    shares: list[float] = []

    def report() -> None:
        pause = PATIENCE
        while not done.wait(pause):
            line = f"jaxcorr: {what} ... {time.monotonic() - start:.0f} s"
            line += f", {shares[-1]:4.0%} of a pass" if shares else ""
            print(
                f"\r{line}" if live else line, end="" if live else "\n", file=sys.stderr, flush=True
            )
            pause = 1 if live else 30
        if live:
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        with listening(shares.append):
            yield
    finally:
        done.set()
        thread.join()
