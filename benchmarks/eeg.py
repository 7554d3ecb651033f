"""`separate` beside FastICA and Picard on real EEG. Needs the `mne` and `peers` extras."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numpy as np
import torch
from common import header, parse, race, row
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks
from scipy.stats import differential_entropy

from torchfca.evaluation._methods import estimator

Unmix = Callable[[np.ndarray], np.ndarray]
CSV_RATE = 128


def load(path: Path) -> mne.io.BaseRaw:
    """High-passed at 1 Hz. A CSV has a heading, and a column for each channel at 128 Hz."""
    if path.suffix == ".csv":
        samples = np.genfromtxt(path, delimiter=",", skip_header=1).T
        names = path.read_text().partition("\n")[0].split(",")
        raw = mne.io.RawArray(samples, mne.create_info(names, CSV_RATE, "eeg"))
    else:
        raw = mne.io.read_raw(path, preload=True)
    last_change = np.ptp(np.diff(raw.get_data()), axis=0).nonzero()[0].max()  # EDF pads its end
    return raw.crop(tmax=raw.times[last_change]).filter(1, None, picks="all")


def mean_blink(x: np.ndarray, raw: mne.io.BaseRaw) -> np.ndarray:
    """(channels, times): the median over the blinks that show on the forehead."""
    rate = raw.info["sfreq"]
    forehead = next((k for k, name in enumerate(raw.ch_names) if name.lower().startswith("fp")), 0)
    slow = mne.filter.filter_data(x[forehead], rate, None, 8)
    reach = round(0.15 * rate)
    peaks = find_peaks(slow[reach:-reach], 6 * np.median(np.abs(slow)), distance=rate / 2)[0]
    return np.median([x[:, peak : peak + 2 * reach] for peak in peaks], 0)


def blink_left(unmixing: np.ndarray, fitted: np.ndarray, held_out: np.ndarray) -> float:
    """The fraction of a new blink's amplitude that is left without the blink component."""
    mixing = np.linalg.inv(unmixing)
    removals = np.eye(len(mixing)) - mixing.T[:, :, None] * unmixing[:, None]
    best = removals[np.linalg.norm(removals @ fitted, axis=(1, 2)).argmin()]
    return np.linalg.norm(best @ held_out) / np.linalg.norm(held_out)


def unmixer(name: str) -> Unmix:
    return lambda x: np.linalg.inv(estimator(name)(torch.from_numpy(x.copy())).numpy())


def dependence(unmixing: np.ndarray, x: np.ndarray) -> float:
    """Mutual information in bits, up to a term that depends on x alone."""
    entropies = differential_entropy(unmixing @ x, axis=1, method="vasicek")
    return (entropies.sum() - np.linalg.slogdet(unmixing).logabsdet) / np.log(2)


def best_matches(similarity: np.ndarray) -> np.ndarray:
    return similarity[linear_sum_assignment(similarity, maximize=True)]


def main() -> None:
    arguments = parse(__doc__, recordings=None)
    mne.set_log_level("error")
    header(
        "recording", "method", "bits, held out", "bits, fitted", "blink left", "median leak", "s"
    )
    paths = sorted(arguments.recordings.glob("*"))
    for path in (path for path in paths if path.suffix in (".csv", ".edf", ".fif", ".set")):
        raw, rng = load(path), np.random.default_rng(arguments.seed)
        x = raw.get_data() / raw.get_data().std()
        halves = np.array_split(x, 2, axis=1)
        principal = np.linalg.svd(np.cov(halves[0])).Vh
        blinks = [mean_blink(half, raw) for half in halves]
        # Real components, made independent by a random delay each, give a known mixing.
        components = unmixer("fastica")(x) @ x
        components /= components.std(axis=1, keepdims=True)
        maps = np.linalg.lstsq(components.T, x.T, rcond=None)[0].T
        remixed = maps @ [np.roll(each, rng.integers(x.shape[1])) for each in components]
        names = ("separate", "fastica", "picard")
        runs = race(*(partial(unmixer(name), halves[0]) for name in names))
        for name, (seconds, first) in zip(names, runs, strict=True):
            energies = (unmixer(name)(remixed) @ maps) ** 2
            leaks = np.sqrt(1 - best_matches(energies / energies.sum(1, keepdims=True)))
            row(
                f"{path.stem}, {len(x)} channels",
                name,
                *(dependence(principal, half) - dependence(first, half) for half in halves[::-1]),
                blink_left(first, *blinks),
                np.median(leaks),
                seconds,
            )


if __name__ == "__main__":
    main()
