"""Timing, checking and printing."""

import concurrent.futures
import multiprocessing
import os
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np


def once(function, *args, **options):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **options))
    return time.perf_counter() - start, result


def best(*functions, repeats=5):
    """Each function's least time. They take turns, so that they share the machine's moods."""
    return np.min([[once(function)[0] for function in functions] for _ in range(repeats)], axis=0)


def agree(ours, theirs, tolerance):
    """The largest difference as a share of the peak; stop if it is over the tolerance."""
    difference = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
    if not difference < tolerance:
        raise SystemExit(f"The answers differ by {difference:.2g} of their peak.")
    return f"{difference:.0e}"


def row(*cells):
    texts = [f"{c:.3g}" if isinstance(c, float | np.floating) else str(c) for c in cells]
    print("|", " | ".join(texts), "|", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def data_folder():
    """The folder of real observations, or None after saying that it is missing."""
    if "JAXCORR_DATA" not in os.environ:
        print("(Cases that need JAXCORR_DATA are skipped.)")
        return None
    return Path(os.environ["JAXCORR_DATA"])


def vignetted(shape):
    """An exposure that falls from 1 in the middle to 0.2 in the corners."""
    squares = sum(x**2 for x in np.ix_(*(np.linspace(-1, 1, n) for n in shape)))
    return 0.2 ** (squares / len(shape))


def peak_gib():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def alone(function, *args):
    """The result of a call in a fresh process, whose compile times and peak memory are its own."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()
