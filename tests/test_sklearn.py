import pickle

import numpy as np
import pytest
import torch
from helpers import error, mixed
from sklearn.decomposition import FastICA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchfca
from torchfca.errors import FCAWarning
from torchfca.sklearn import FreeComponentAnalysis


@parametrize_with_checks([FreeComponentAnalysis()])
@pytest.mark.filterwarnings("ignore::torchfca.errors.FCAWarning")  # the checks' data are noise
def test_check_estimator(estimator, check):
    check(estimator)


def test_it_stands_in_for_fastica(voices):
    mixing, z = mixed(voices, channels=3)
    samples = np.c_[z.T.numpy() + 5, np.ones(z.shape[1])]
    model = FreeComponentAnalysis(2, random_state=0)
    sources = model.fit_transform(samples)
    assert error(mixing, model.mixing_[:3]) < 0.002 and model.n_iter_ >= 1
    np.testing.assert_allclose([sources.mean(0), sources.std(0)], [[0, 0], [1, 1]], atol=1e-9)
    np.testing.assert_allclose(model.inverse_transform(sources), samples)
    pipeline = pickle.loads(pickle.dumps(make_pipeline(StandardScaler(), model).fit(samples)))
    np.testing.assert_allclose(pipeline.transform(samples), sources, atol=1e-3)
    assert list(pipeline.get_feature_names_out()) == [
        "freecomponentanalysis0",
        "freecomponentanalysis1",
    ]


def test_image_shape(photos):
    mixing, z = mixed(photos[:2])
    model = FreeComponentAnalysis(image_shape=z.shape[1:]).fit(z.flatten(1).T.numpy())
    assert error(mixing, model.mixing_) < 0.002
    with pytest.raises(ValueError, match="image_shape"):
        model.fit(np.random.default_rng(0).normal(size=(50, 2)))


@pytest.mark.filterwarnings("ignore::torchfca.errors.IdentifiabilityWarning")  # 400 are few
def test_wide_data_and_whitening():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(4096, 3))
    X = rng.uniform(size=(400, 3)) @ mixing.T + 0.05 * rng.normal(size=(400, 4096))
    model = FreeComponentAnalysis(3).fit(X)
    assert error(mixing, model.mixing_) < 0.2 and model.source_errors_.shape == (3,)
    white = (X - model.mean_) @ model.whitening_.T
    np.testing.assert_allclose(white.T @ white / 400, np.eye(3), atol=1e-9)
    rotation = model.components_ @ np.linalg.pinv(model.whitening_)
    np.testing.assert_allclose(white @ rotation.T, model.transform(X), atol=1e-9)


def test_fasticas_arguments(voices):
    mixing, z = mixed(voices)
    model = FreeComponentAnalysis(**FastICA(fun="exp", algorithm="deflation").get_params())
    assert error(mixing, model.fit(z.T.numpy()).mixing_) < 0.002
    assert not model.set_params(whiten=False).fit(z.T.numpy() + 1).mean_.any()
    hums = mixed([torch.randn(9000), torch.randn(9001).diff()])[1].T.numpy()
    assert model.set_params(method="joint").fit(hums).n_iter_ > 1
    with pytest.warns(FCAWarning):
        assert model.set_params(max_iter=1).fit(hums).n_iter_ == 1
    with pytest.raises(ValueError, match="whiten"):
        model.set_params(whiten="yes").fit(z.T.numpy())


def test_the_module_is_an_attribute_of_the_package(monkeypatch):
    monkeypatch.delattr(torchfca, "sklearn")
    assert torchfca.sklearn.FreeComponentAnalysis is FreeComponentAnalysis
