"""`separate` as a scikit-learn transformer. Needs the `sklearn` extra."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ._core.checks import as_float_tensor, check_channels, check_choice, check_count, warn
from ._fca.rank import without_constant_channels
from ._result import Result
from ._separation.diagnostics.diagnosis import Diagnosis, Wording
from ._separation.inputs import MIN_SAMPLES
from ._separation.separate import Options, unmix
from .errors import InputError

__all__ = ["FreeComponentAnalysis"]

_PRECISIONS = [np.float64, np.float32]


class FreeComponentAnalysis(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A replacement for scikit-learn's `FastICA`, on data of shape ``(n_samples, n_features)``.

    Unlike ICA, it reads the order of the rows: fit it on rows in time or pixel order, not shuffled.

    Args:
        n_components: the number of sources, or a fraction of the variance; by default, the rank.
        image_shape: ``(H, W)`` or ``(C, H, W)``, if each column is a flattened image.
        method: as in `separate`.
        whiten: False takes X as centred, and keeps every component, as in `FastICA`. Sources have
            variance 1 under either of its other values.
        max_iter: the most steps of a method.

    ``algorithm``, ``fun``, ``fun_args``, ``tol``, ``w_init``, ``whiten_solver`` and
    ``random_state`` are accepted as by `FastICA`, and have no effect. The fit is deterministic,
    chooses each source's contrast, and stops at a small fraction of its own statistical error.

    After a fit, ``components_``, ``mixing_``, ``mean_`` and ``n_iter_`` are as in `FastICA`.
    ``whitening_`` maps onto the principal components that the sources span, with variance 1.
    ``method_``, ``error_estimate_`` and ``source_errors_`` are as in `Result`.

    >>> X = np.random.default_rng(0).laplace(size=(5000, 2)) @ [[1, 0.6], [0.4, 1]]
    >>> FreeComponentAnalysis().fit_transform(X).shape
    (5000, 2)
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        image_shape: tuple[int, ...] | None = None,
        method: str = "auto",
        algorithm: str = "parallel",
        whiten: str | bool = "unit-variance",
        fun: Any = "logcosh",
        fun_args: dict[str, Any] | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        w_init: Any = None,
        whiten_solver: str = "svd",
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.image_shape = image_shape
        self.method = method
        self.algorithm = algorithm
        self.whiten = whiten
        self.fun = fun
        self.fun_args = fun_args
        self.max_iter = max_iter
        self.tol = tol
        self.w_init = w_init
        self.whiten_solver = whiten_solver
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> FreeComponentAnalysis:
        X = validate_data(
            self, X, dtype=_PRECISIONS, ensure_min_samples=MIN_SAMPLES, ensure_min_features=2
        )
        check_count(self.max_iter, "max_iter")
        if self.whiten is not False:
            check_choice(self.whiten, ("unit-variance", "arbitrary-variance"), "whiten")
        varies = np.ptp(X, axis=0) > 0  # Constant features, such as blank pixels, get the weight 0.
        result = self._separate(X, varies)
        self.mixing_ = np.zeros((X.shape[1], len(result.unmixing)), X.dtype)
        self.components_ = np.zeros_like(self.mixing_).T
        self.mixing_[varies] = result.mixing.numpy()
        self.components_[:, varies] = result.unmixing.numpy()
        self.mean_ = X.mean(axis=0) * (self.whiten is not False)
        root = np.linalg.cholesky(np.atleast_2d(np.cov(result.sources.flatten(1).numpy(), ddof=0)))
        axes = np.linalg.svd(self.mixing_ @ root, full_matrices=False)[2]
        self.whitening_ = (axes @ np.linalg.solve(root, self.components_)).astype(X.dtype)
        self.n_iter_ = max(result.n_iter, 1)
        self.method_ = result.method
        self.error_estimate_ = result.error_estimate
        self.source_errors_ = np.asarray(result.source_errors)
        return self

    def _separate(self, X: np.ndarray, varies: np.ndarray) -> Result:
        """Runs `separate`, and clears `varies` for features that hold only rounding noise."""
        shape = tuple(self.image_shape or (len(X),))
        if math.prod(shape) != len(X):
            raise InputError(f"image_shape {shape} does not hold the {len(X)} samples; correct it")
        features = np.flatnonzero(varies)

        def fit(live: list[int]) -> tuple[Result, Diagnosis | None]:
            mixtures = as_float_tensor(X.T[features[live]].reshape(-1, *shape), "X")
            check_channels(mixtures.shape, 0)
            count = None if self.whiten is False else self.n_components
            if count is None and len(mixtures) >= len(X):
                count = len(X) - 1
            return unmix(mixtures, Options(count, self.method, most_steps=self.max_iter))

        (result, diagnosis), live = without_constant_channels(fit, len(features))
        varies[np.delete(features, live)] = False
        if diagnosis is not None:
            warn(diagnosis.warning(result, Wording(align="see align=True in torchfca.separate")))
        return result

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator from an earlier release gets the arguments and attributes added since."""
        added = {"whitening_": None, "source_errors_": None} if "mixing_" in state else {}
        super().__setstate__(FreeComponentAnalysis().get_params() | added | state)

    def transform(self, X: Any, copy: bool = True) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=_PRECISIONS, reset=False)
        return (X - self.mean_) @ self.components_.T

    def inverse_transform(self, X: Any, copy: bool = True) -> np.ndarray:
        check_is_fitted(self)
        return check_array(X, dtype=_PRECISIONS) @ self.mixing_.T + self.mean_

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
