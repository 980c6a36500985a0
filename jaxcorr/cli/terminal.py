"""Messages and progress, on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from jaxcorr.support.progress import listening

# Work that ends sooner than this many seconds shows no progress.
PATIENCE = 5.0


def printable(message: str) -> str:
    """One line, whatever line breaks or control characters the message holds."""
    return "".join(c if c.isprintable() else " " for c in " ".join(message.split()))


def say(message: str) -> None:
    """Print a message."""
    print(f"jaxcorr: {printable(message)}", file=sys.stderr)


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
