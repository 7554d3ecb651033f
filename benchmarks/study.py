"""`separate` on a whole EEG study: time, memory and error. Needs the `mne` extra, and Linux.

The sources are real components of the --recording, each a chain of its own random pieces. They are
mixed by a known matrix. Run it once for each size, since it reports the process's peak memory.
"""

from __future__ import annotations

import time
from pathlib import Path

import mne
import numpy as np
from common import header, parse, peak_megabytes, row
from eeg import best_matches, load

import torchfca

RATE, PIECE = 250, 1000


def main() -> None:
    arguments = parse(__doc__, recording=None, channels=64, minutes=30)
    mne.set_log_level("error")
    rng, count = np.random.default_rng(arguments.seed), arguments.channels
    components = torchfca.separate(load(arguments.recording).get_data()).sources.numpy()
    pieces = 60 * RATE * arguments.minutes // PIECE
    starts = rng.integers(components.shape[1] - PIECE, size=(count, pieces, 1))
    places = (starts + np.arange(PIECE)).reshape(count, -1)
    mixing = rng.normal(size=(count, count))
    z = mixing @ components[np.arange(count)[:, None] % len(components), places]
    del places

    Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
    before, start = peak_megabytes(), time.perf_counter()
    result = torchfca.separate(z)
    seconds, megabytes = time.perf_counter() - start, peak_megabytes() - before
    energies = (result.unmixing.numpy() @ mixing) ** 2
    leaks = np.sqrt(1 - best_matches(energies / energies.sum(1, keepdims=True)))
    header("channels", "minutes", "s", "steps", "added memory / data", "median leak")
    share = megabytes * 2**20 / z.nbytes
    row(count, arguments.minutes, seconds, result.n_iter, share, np.median(leaks))


if __name__ == "__main__":
    main()
