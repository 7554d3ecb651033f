"""
Remove blinks from EEG
======================

``fit_ica`` returns an ordinary MNE ``ICA``, and needs the ``mne`` extra. Give this script any file
that MNE reads. Without one, it simulates a recording.
"""

from __future__ import annotations

from argparse import ArgumentParser
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import ndimage, signal

import torchfca.mne

# MNE has renamed the standard 10-20 positions.
MONTAGE = min({"colin27_1020", "standard_1020"} & set(mne.channels.get_builtin_montages()))


def simulated() -> mne.io.BaseRaw:
    """Seven rhythms of varying amplitude, and blinks that are strongest over the eyes."""
    rng, rate, length = np.random.default_rng(0), 128, 15_000
    rhythms = [
        signal.sosfilt(signal.butter(2, (low, 2 * low), "band", fs=rate, output="sos"), noise)
        for low, noise in zip(range(3, 24, 3), rng.normal(size=(7, length)), strict=True)
    ] * np.exp(8 * ndimage.gaussian_filter1d(rng.normal(size=(7, length)), 50))
    blinks = 300 * ndimage.gaussian_filter1d((rng.random(length) < 0.002) * 1.0, 8)
    data = rng.normal(size=(8, 7)) @ rhythms + np.outer([1, 1, 0.4, 0.4, 0.1, 0.1, 0, 0], blinks)
    info = mne.create_info(["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"], rate, "eeg")
    return mne.io.RawArray(1e-5 * data, info)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, nargs="?")
    parser.add_argument("--eye", default="Fp1", help="a channel near the eyes; default: Fp1")
    parser.add_argument("--maps", type=Path, help="where to save a picture of the scalp maps")
    arguments = parser.parse_args()
    mne.set_log_level("warning")

    raw = mne.io.read_raw(arguments.recording, preload=True) if arguments.recording else simulated()
    raw.rename_channels(lambda name: name.strip(".")).filter(1, None)
    if raw.get_montage() is None:
        raw.set_montage(MONTAGE, match_case=False, on_missing="warn")

    ica = torchfca.mne.fit_ica(raw)
    scores = ica.find_bads_eog(raw, arguments.eye)[1]
    ica.exclude = [blink := int(np.abs(scores).argmax())]
    cleaned = ica.apply(raw.copy())

    left = cleaned.get_data(arguments.eye).var() / raw.get_data(arguments.eye).var()
    print(f"removed component {blink}, of error {ica.source_errors_[blink]:.2f}", end="; ")
    print(f"{left:.0%} of the variance at {arguments.eye} is left")

    _, panel = plt.subplots(figsize=(8, 3), layout="constrained")
    for label, recording in {"recorded": raw, "cleaned": cleaned}.items():
        volts, seconds = recording.get_data(arguments.eye, tmax=20, return_times=True)
        panel.plot(seconds, 1e6 * volts[0], linewidth=0.8, label=label)
    panel.set(xlabel="seconds", ylabel=f"{arguments.eye}, µV")
    panel.legend()
    plt.show()
    if arguments.maps:
        ica.plot_components(range(min(ica.n_components_, 20)), show=False).savefig(arguments.maps)


if __name__ == "__main__":
    main()
