import numpy as np
import pytest
import scipy
import torch
from helpers import correlation, error

from torchfca._data import samples
from torchfca.errors import InputError, RankWarning
from torchfca.mne import fit_ica

mne = pytest.importorskip("mne")
NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "C4"]


@pytest.fixture
def recording():
    """Blinks and five other sources in six electrodes, with an EOG and a trigger channel."""
    rng, length = np.random.default_rng(0), 24_000
    blinks = scipy.ndimage.gaussian_filter1d((rng.random(length) < 0.002) * 1.0, 12)
    others = samples.voices(5, length, torch.Generator().manual_seed(0)).numpy()
    sources = np.vstack([(blinks - blinks.mean()) / blinks.std(), others])
    mixing = rng.normal(size=(6, 6)) + 2 * np.eye(6)
    data = np.vstack([mixing @ sources, sources[:1], np.zeros((1, length))]) * 1e-5
    info = mne.create_info([*NAMES, "EOG", "STI"], 200, ["eeg"] * 6 + ["eog", "stim"])
    with info._unlock():
        info["highpass"] = 1.0
    return mne.io.RawArray(data, info, verbose=False).set_montage("biosemi32"), mixing, sources


def test_it_is_an_ica_that_finds_and_removes_blinks(recording, tmp_path):
    raw, mixing, sources = recording
    ica = fit_ica(raw)
    assert type(ica) is mne.preprocessing.ICA and error(mixing, ica.get_components()) < 0.02
    assert ica.source_errors_.shape == (6,)
    sizes = np.linalg.norm(ica.get_components(), axis=0)
    assert (np.diff(sizes) <= 0).all()
    ica.exclude = ica.find_bads_eog(raw, measure="correlation", threshold=0.8)[0]
    ica.save(tmp_path / "blinks-ica.fif")
    loaded = mne.preprocessing.read_ica(tmp_path / "blinks-ica.fif")
    cleaned = loaded.apply(raw.copy()).get_data("eeg")
    assert correlation(cleaned, mixing[:, 1:] @ sources[1:]) > 0.9999
    import matplotlib

    matplotlib.use("agg")
    assert len(ica.plot_components(show=False).axes) == 6


def test_bad_segments_bad_channels_and_sensor_types(recording):
    raw, mixing, _ = recording
    units = np.array([1, 1, 1, 1e-8, 1e-8, 1e-8])[:, None]
    data = np.vstack([raw.get_data("eeg") * units, np.random.default_rng(1).normal(size=24_000)])
    data[:, 4000:6000] = np.random.default_rng(2).normal(size=(7, 2000))
    info = mne.create_info(7, 200, ["eeg"] * 3 + ["mag"] * 3 + ["eeg"])
    with info._unlock():
        info["highpass"], info["bads"] = 1.0, ["6"]
    raw = mne.io.RawArray(data, info, first_samp=500, verbose=False)
    ica = fit_ica(raw.set_annotations(mne.Annotations(19.9, 10.2, "BAD_motion")))
    assert ica.ch_names == list("012345")
    assert error(mixing * units, ica.get_components() * ica.pre_whitener_) < 0.02


def test_epochs_and_picks(recording):
    raw, mixing, _ = recording
    epochs = mne.make_fixed_length_epochs(raw, 5, verbose=False)
    assert error(mixing, fit_ica(epochs, picks="eeg").get_components()) < 0.03


@pytest.mark.filterwarnings("ignore::torchfca.errors.ModelMismatchWarning")  # 6 sources, rank 5
def test_an_average_reference_costs_one_component(recording):
    raw = recording[0].set_eeg_reference(verbose=False)
    raw.apply_function(lambda x: x.astype(np.float32).astype(float))
    assert fit_ica(raw).n_components_ == 5
    with pytest.warns(RankWarning, match="rank 5"):
        assert fit_ica(raw, 6).n_components_ == 5


def test_an_array_is_refused():
    with pytest.raises(InputError, match="Raw or Epochs"):
        fit_ica(np.zeros((3, 100)))
