import pickle

import numpy as np
import pytest
from helpers import error, mixed
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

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
