import pickle
import warnings

import numpy as np
import pytest
import scipy
import torch
from helpers import correlation, error

from torchfca._io import demo_data as samples
from torchfca.errors import ConvergenceWarning, InputError, RankWarning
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


def test_an_average_reference_costs_one_component(recording):
    raw = recording[0].set_eeg_reference(verbose=False)
    raw.apply_function(lambda x: x.astype(np.float32).astype(float))
    assert fit_ica(raw).n_components_ == 5
    with pytest.warns(RankWarning, match="rank 5"):
        assert fit_ica(raw, 6).n_components_ == 5


def test_an_array_is_refused():
    with pytest.raises(InputError, match="Raw or Epochs"):
        fit_ica(np.zeros((3, 100)))


def as_raw(data, rate=200):
    info = mne.create_info(len(data), rate, "eeg")
    with info._unlock():
        info["highpass"] = 1.0
    return mne.io.RawArray(data, info, verbose=False)


def test_rounding_that_was_filtered_is_no_component(recording):
    data = recording[0].get_data("eeg")
    data = np.vstack([data, data[:2].mean(0), 0.3 * data[2] + 0.7 * data[5]]) + 0.02
    raw = as_raw(data.astype(np.float32).astype(float)).filter(1, 40, verbose=False)
    with pytest.warns(RankWarning, match="rank 6"):
        ica = fit_ica(raw, 8)
    coarse = raw.copy().apply_function(lambda x: (x / 1e-7).round() * 1e-7)
    cleaned, expected = (ica.apply(x.copy(), exclude=[0]).get_data() for x in (coarse, raw))
    assert np.std(cleaned - expected) < 1e-7


def test_a_loose_electrode_costs_no_components(recording):
    data = recording[0].get_data("eeg")
    loose = 0.3 * np.random.default_rng(1).normal(size=(1, data.shape[1]))
    assert fit_ica(as_raw(np.vstack([data, loose]))).n_components_ == 7


def test_more_sources_than_electrodes_get_a_line_in_the_log_and_no_warning(recording):
    with mne.utils.catch_logging(verbose="info") as log:
        fit_ica(recording[0], picks=NAMES[:4])
    assert log.getvalue().count("components recur in both halves") == 1
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        fit_ica(recording[0], max_iter=1)


@pytest.mark.parametrize("unit", [1e-5, 1.001e-5, 1.002e-5, 1.003e-5])
def test_components_that_the_halves_do_not_share_have_high_errors(unit, recording):
    """The likelihood has two minima here. Each unit rounds differently, and so moves the start."""
    _, mixing, sources = recording
    turned = sources.copy()
    turned[4:, 12_000:] = np.array([[1, 1], [-1, 1]]) @ sources[4:, 12_000:] / 2**0.5
    errors = np.sort(fit_ica(as_raw(mixing @ turned * unit)).source_errors_)
    assert errors[3] < 0.1 and errors[4] > 0.3


@pytest.mark.parametrize(
    "selection",
    [
        {"start": 31.0},
        {"start": 6200, "stop": 20_000, "decim": 3},
        {"reject": {"eeg": 0.01}, "tstep": 0.7, "decim": 2},
    ],
)
def test_it_fits_the_samples_that_mne_would(selection, recording):
    raw, mixing, _ = recording
    data = raw.get_data("eeg")
    data[:, 4000:6000] = np.random.default_rng(2).normal(size=(6, 2000))
    ica = fit_ica(as_raw(data), **selection)
    assert error(mixing, ica.get_components()) < 0.05
    np.testing.assert_allclose(
        ica.get_sources(as_raw(data)).get_data(start=6200).std(1), 1, rtol=0.2
    )


def test_a_noise_covariance_and_an_events_attribute(recording):
    raw, mixing, _ = recording
    raw.events = np.zeros((1, 3), int)
    ica = fit_ica(raw, noise_cov=mne.make_ad_hoc_cov(raw.info, verbose=False))
    assert error(mixing, np.linalg.solve(ica.pre_whitener_, ica.get_components())) < 0.02


def test_the_result_can_be_fitted_again_and_a_failure_leaves_it_whole(recording):
    raw, mixing, _ = recording
    first = fit_ica(raw, picks=NAMES[:3])
    for ica in (first.copy(), pickle.loads(pickle.dumps(first))):
        with pytest.raises(InputError, match="no samples are left"):
            ica.fit(raw.copy().set_annotations(mne.Annotations(0, 120, "BAD")))
        assert ica.n_components_ == 3
        assert ica.fit(raw, decim=2) is ica and error(mixing, ica.get_components()) < 0.03
    assert first.n_components_ == 3


def test_mne_warns_once(recording):
    raw = mne.io.RawArray(recording[0].get_data("eeg"), mne.create_info(6, 200, "eeg"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit_ica(raw)
    assert sum("high-pass" in str(each.message) for each in caught) == 1
