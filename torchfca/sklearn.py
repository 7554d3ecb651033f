"""`separate` as a scikit-learn transformer. Needs the `sklearn` extra."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ._separation import FEWEST_SAMPLES, separate
from .errors import InputError

__all__ = ["FreeComponentAnalysis"]

_PRECISIONS = [np.float64, np.float32]


class FreeComponentAnalysis(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A drop-in for `FastICA`, on ``(n_samples, n_features)``.

    Unlike ICA, it reads the order of the rows: fit it on rows in time or pixel order, not shuffled.

    Args:
        n_components: the number of sources; by default, that of the features that vary.
        image_shape: ``(H, W)`` or ``(C, H, W)``, if each column is a flattened image.
        method: as in `separate`.
        random_state: has no effect, since the fit is deterministic; accepted as `FastICA` does.

    Attributes:
        components_, mixing_, mean_, n_iter_: as in `FastICA`.
        method_, error_estimate_: as in `Result`.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        image_shape: tuple[int, ...] | None = None,
        method: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.image_shape = image_shape
        self.method = method
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> FreeComponentAnalysis:
        X = validate_data(
            self, X, dtype=_PRECISIONS, ensure_min_samples=FEWEST_SAMPLES, ensure_min_features=2
        )
        shape = tuple(self.image_shape or (len(X),))
        if math.prod(shape) != len(X):
            raise InputError(f"image_shape {shape} does not hold the {len(X)} samples; correct it")
        varies = np.ptp(X, axis=0) > 0  # constant features, such as blank pixels, get no weight
        result = separate(X.T[varies].reshape(-1, *shape), self.n_components, method=self.method)
        self.mixing_ = np.zeros((X.shape[1], len(result.unmixing)), X.dtype)
        self.components_ = np.zeros_like(self.mixing_).T
        self.mixing_[varies] = result.mixing.numpy()
        self.components_[:, varies] = result.unmixing.numpy()
        self.mean_ = X.mean(axis=0)
        self.n_iter_, self.method_ = result.n_iter, result.method
        self.error_estimate_ = result.error_estimate
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=_PRECISIONS, reset=False)
        return (X - self.mean_) @ self.components_.T

    def inverse_transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return check_array(X, dtype=_PRECISIONS) @ self.mixing_.T + self.mean_

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
