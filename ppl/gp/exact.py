"""Processes with their whole covariance matrices: `Marginal` for normal noise, and `Latent` for any likelihood."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import ppl
from ppl import math
from ppl.gp.cov import WhiteNoise
from ppl.gp.inputs import array_of, identity, is_expression, is_random, points, same_points
from ppl.gp.kernel import BaseCovariance
from ppl.gp.process import Process

JITTER = 1e-6  # PyMC's. It is added to each variance, so that a smooth kernel has a Cholesky factor in floats.
MOST_JITTER = 0.01  # of the variance of the data, past which it passes for a part of their noise
MOST_POINTS = 5000  # the language's limit on a random matrix, which it would apply only once this had been built


class Known(NamedTuple):
    """The values at X of the `whole` process, of which another may be one term, plus any noise."""

    X: Any
    values: Any
    noise: BaseCovariance | None
    whole: Process


class _Exact(Process):
    _known: Known | None = None
    _declared_by: str

    def _given(self, given: Mapping[str, Any] | None, *keys: str) -> Known:
        """What `given=` says under these keys, or else what this process was declared with."""
        given = dict(given or {})
        whole = given.pop("gp", self)
        if given and set(given) != set(keys):
            raise ppl.Error(f"given has {', '.join(given)}, but it takes all of {', '.join(keys)}, and perhaps gp.")
        if given:
            noise = _noise(given["sigma"]) if "sigma" in keys else None
            return Known(points(given["X"]), array_of(given[keys[1]]), noise, whole)
        known = self._known or getattr(whole, "_known", None)
        if known is None:
            raise ppl.Error(
                f"This process has nothing to be conditioned on. Call its {self._declared_by} first; or, if it is a "
                'term of a sum, pass given={"gp": the_sum}.'
            )
        return known._replace(whole=whole)

    def _require_few_points(self, name: str, X: Any, noise: BaseCovariance | None) -> None:
        """Two of the points show whether the covariance is random."""
        if X.shape[0] <= MOST_POINTS:
            return
        corner = None
        with suppress(ppl.Error, ValueError):  # a term may be a matrix of the full size
            corner = _covariance(self, X[:2], noise, JITTER)
        if is_random(corner):
            raise ppl.Error(
                f"{name} has a random covariance at {X.shape[0]:,} points, past the limit of {MOST_POINTS:,}. "
                "Use fewer points, or HSGP."
            )

    def _moments(self, Xnew: Any, known: Known, jitter: float, diag: bool = False) -> tuple[Any, Any]:
        """The mean at new points given what is known, and the covariance or its diagonal."""
        X, values, noise, whole = known
        if not is_random(values):
            complaint = "A process cannot be conditioned on missing values. Drop those rows of X and y."
            values = ppl.checked(values, abs(values) < np.inf, complaint)
        factor = _factor(_covariance(whole, X, noise, jitter))
        cross = math.solve_triangular(factor, self.cov_func(X, Xnew), lower=True)
        whitened = math.solve_triangular(factor, (values - whole.mean_func(X)).T, lower=True)
        mean = self.mean_func(Xnew) + whitened.T @ cross
        explained = (cross**2).sum(0) if diag else cross.T @ cross
        return mean, self.cov_func(Xnew, diag=diag) - explained


class Marginal(_Exact):
    """A process that is observed with normal noise, and so can be integrated out."""

    _declared_by = "marginal_likelihood(name, X, y, sigma)"

    def marginal_likelihood(self, name: str, X: Any, y: Any, sigma: Any, jitter: float = JITTER, **kwargs: Any) -> Any:
        """Observe `y` at X. `sigma` is the noise's deviation, or its covariance function."""
        X, y, noise = points(X), array_of(y), _noise(sigma)
        if y.shape[-1:] != X.shape[:1]:
            raise ppl.Error(f"{name}: y has shape {y.shape}, but X has {X.shape[0]} rows. Give one value for each.")
        self._require_few_points(name, X, noise)
        _warn_of_large_jitter(name, y, jitter)
        observed = ppl.MvNormal(name, self.mean_func(X), _covariance(self, X, noise, jitter), observed=y, **kwargs)
        self._known = Known(X, observed.observations, noise, self)
        self.X, self.y, self.sigma = X, y, noise
        return observed

    def conditional(
        self, name: str, Xnew: Any, pred_noise: bool = False,
        given: Mapping[str, Any] | None = None, jitter: float = JITTER, **kwargs: Any,
    ) -> Any:  # fmt: skip
        """The process at new points given the data, as a variable; with `pred_noise`, new observations of it."""
        self._require_few_points(name, points(Xnew, "Xnew"), self._given(given, "X", "y", "sigma").noise)
        return ppl.MvNormal(name, *self._prediction(Xnew, False, pred_noise, given, jitter), **kwargs)

    def predict(
        self, Xnew: Any, point: Mapping[str, Any] | None = None, diag: bool = False, pred_noise: bool = False,
        given: Mapping[str, Any] | None = None, jitter: float = JITTER, model: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """The mean and covariance of `conditional` as arrays, with each variable at its value in `point`."""
        mean, spread = self._prediction(Xnew, diag, pred_noise, given, jitter)
        return _at_point(mean, point or {}), _at_point(spread, point or {})

    def _prediction(
        self, Xnew: Any, diag: bool, pred_noise: bool, given: Mapping[str, Any] | None, jitter: float
    ) -> tuple[Any, Any]:
        Xnew, known = points(Xnew, "Xnew"), self._given(given, "X", "y", "sigma")
        mean, spread = self._moments(Xnew, known, jitter, diag)
        if pred_noise and known.noise is not None:
            if isinstance(known.noise, WhiteNoise) and known.noise.sigma.size > 1:
                complaint = "sigma has one number for each old point, so pred_noise cannot serve new ones. Add theirs."
                Xnew = same_points(Xnew, known.X, complaint)
            return mean, spread + known.noise(Xnew, diag=diag)
        return mean, spread if diag else spread + jitter * identity(Xnew)


class Latent(_Exact):
    """A process whose values are variables of the model."""

    _declared_by = "prior(name, X)"

    def prior(
        self, name: str, X: Any, n_outputs: int = 1, reparameterize: bool = True, jitter: float = JITTER, **kwargs: Any
    ) -> Any:
        """The process at X, in `n_outputs` independent rows if that is more than one.

        With `reparameterize` it is a `Deterministic` of the standard normals `<name>_rotated_`.
        """
        X = points(X)
        self._require_few_points(name, X, None)
        mean, covariance = self.mean_func(X), _covariance(self, X, None, jitter)
        if "dims" not in kwargs:
            kwargs.setdefault("shape", (n_outputs, X.length(0) if is_expression(X) else len(X))[n_outputs == 1 :])
        if reparameterize and kwargs.get("observed") is None:
            factor = _factor(covariance)
            rotated = ppl.Normal(f"{name}_rotated_", _zero_tied_to(X), 1, **kwargs)
            self.f = ppl.Deterministic(name, mean + (factor @ rotated.T).T, dims=kwargs.get("dims"))
        else:
            self.f = ppl.MvNormal(name, mean, covariance, **kwargs)
        self.X, self._known = X, Known(X, self.f, None, self)
        return self.f

    def conditional(
        self, name: str, Xnew: Any, given: Mapping[str, Any] | None = None, jitter: float = JITTER, **kwargs: Any
    ) -> Any:
        """The process at new points, given its values at X, as a variable."""
        Xnew = points(Xnew, "Xnew")
        self._require_few_points(name, Xnew, None)
        mean, covariance = self._moments(Xnew, self._given(given, "X", "f"), jitter)
        return ppl.MvNormal(name, mean, covariance + jitter * identity(Xnew), **kwargs)


def _warn_of_large_jitter(name: str, y: Any, jitter: float) -> None:
    if is_random(y) or jitter != JITTER:  # any other is the user's own choice
        return
    values = _at_point(y, {})
    seen = values[np.isfinite(values)]
    if seen.size and 0 < MOST_JITTER * seen.var() < jitter:
        warnings.warn(
            f"{name}: y has a variance of only {seen.var():.2g}, so the jitter of {jitter:g} that is added to each "
            "variance distorts the fit. Rescale y, or give a smaller jitter.",
            stacklevel=3,
        )


def _zero_tied_to(X: Any) -> Any:
    """Rotated values mean something only at the points of their fit. With this mean, `predict` refuses any others."""
    return 0 if is_random(X) or not is_expression(X) else ppl.precompute(_zero, X)


def _zero(X: np.ndarray) -> float:
    return 0.0


def _noise(sigma: Any) -> BaseCovariance:
    return sigma if isinstance(sigma, BaseCovariance) else WhiteNoise(sigma)


def _covariance(process: Process, X: Any, noise: BaseCovariance | None, jitter: float) -> Any:
    covariance = process.cov_func(X) + jitter * identity(X)
    return covariance if noise is None else covariance + noise(X)


def _factor(covariance: Any) -> Any:
    try:
        return math.cholesky(covariance)
    except ppl.Error:
        if is_expression(covariance):
            raise
        raise ppl.Error(
            "The covariance of the process is not positive definite at these points. Check the covariance function; "
            "if it is valid but large or very smooth, raise jitter."
        ) from None


def _at_point(value: Any, point: Mapping[str, Any]) -> np.ndarray:
    return value.eval(point, draw=False) if is_expression(value) else np.array(value)
