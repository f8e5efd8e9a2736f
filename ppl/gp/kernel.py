"""What a covariance function is, and its sums, products and powers."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

import ppl
from ppl.gp.inputs import array_of, filled, points, require_few_elements, same_points, with_eval


class BaseCovariance:
    """A covariance function that need not look at the columns of its points. Write `full` and `diag`."""

    __array_ufunc__ = None  # so that an array or an expression on the left leaves the operator to us

    def __call__(self, X: Any, Xs: Any = None, diag: bool = False) -> Any:
        """The covariances between the rows of X and those of Xs, or of X again; with `diag`, just the variances."""
        if diag:
            return with_eval(self.diag(points(X)))
        X, Xs = points(X), None if Xs is None else points(Xs, "Xs")
        shape = X.shape[0], (X if Xs is None else Xs).shape[0]
        require_few_elements(shape, f"The covariance matrix of {type(self).__name__}", "Use fewer points, or HSGP.")
        return with_eval(self.full(X, Xs))

    def full(self, X: Any, Xs: Any = None) -> Any:
        raise NotImplementedError

    def diag(self, X: Any) -> Any:
        raise NotImplementedError

    def power_spectral_density(self, omega: Any) -> Any:
        """At each row of angular frequencies."""
        raise ppl.Error(
            f"{type(self).__name__} has no power spectral density, which HSGP needs. Use ExpQuad, Matern52, Matern32 "
            "or Matern12, scaled or summed; or use Latent."
        )

    def __add__(self, other: Any) -> BaseCovariance:
        return Add([self, other])

    def __mul__(self, other: Any) -> BaseCovariance:
        return Prod([self, other])

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, power: Any) -> BaseCovariance:
        return Exponentiated(self, power)


class Covariance(BaseCovariance):
    """A covariance function of the columns `active_dims`, among `input_dim` in all."""

    def __init__(self, input_dim: int, active_dims: Sequence[int] | None = None) -> None:
        if not isinstance(input_dim, int | np.integer) or input_dim < 1:
            raise ppl.Error(f"input_dim is the number of columns of X, so it cannot be {input_dim!r}. Give it first.")
        self.input_dim = int(input_dim)
        columns = np.arange(self.input_dim) if active_dims is None else np.ravel(active_dims)
        if columns.dtype.kind not in "iu" or not ((-self.input_dim <= columns) & (columns < self.input_dim)).all():
            raise ppl.Error(f"active_dims must list columns from 0 to {self.input_dim - 1}, not {active_dims!r}.")
        self.active_dims = columns % self.input_dim  # one number for each column, since combinations compare them

    @property
    def n_dims(self) -> int:
        return len(self.active_dims)

    def _slice(self, X: Any, Xs: Any = None) -> tuple[Any, Any]:
        """The active columns of each. A subclass calls this, as it would in PyMC."""
        return self.active_columns(X), None if Xs is None else self.active_columns(Xs)

    def active_columns(self, X: Any) -> Any:
        X = array_of(X)
        if X.shape[1] <= self.active_dims.max():
            raise ppl.Error(f"X has shape {X.shape}, but input_dim is {self.input_dim}. Give a column for each input.")
        if X.shape[1] > self.input_dim:
            warnings.warn(
                f"X has {X.shape[1]} columns, but input_dim is {self.input_dim}, so the others are not used. "
                f"Write input_dim={X.shape[1]}, and choose columns with active_dims.",
                stacklevel=2,
            )
        return X[:, self.active_dims]


class Combination(Covariance):
    """Covariance functions, numbers and matrices, combined element by element."""

    combine: Callable[[Any, Any], Any]

    def __init__(self, factor_list: Sequence[Any]) -> None:
        self.kernels = [factor for factor in factor_list if isinstance(factor, BaseCovariance)]
        self.arrays = [array_of(factor) for factor in factor_list if not isinstance(factor, BaseCovariance)]
        if faulty := [array for array in self.arrays if array.size > 1 and array.ndim != 2]:
            raise ppl.Error(
                f"A covariance function cannot be combined with an array of shape {faulty[0].shape}, which would not "
                "leave it symmetric. Give one number, or a matrix."
            )
        self.on_columns = [kernel for kernel in self.kernels if getattr(kernel, "input_dim", None)]
        widths = sorted({kernel.input_dim for kernel in self.on_columns})  # type: ignore[attr-defined]
        if len(widths) > 1:
            raise ppl.Error(
                f"Covariance functions with input_dim {widths[0]} and {widths[1]} are combined. Give each the number "
                "of columns of X, and choose among them with active_dims."
            )
        self.input_dim = widths[0] if widths else 0
        self.active_dims = np.unique([k for kernel in self.on_columns for k in kernel.active_dims])  # type: ignore[attr-defined]

    def full(self, X: Any, Xs: Any = None) -> Any:
        shape = X.shape[0], (X if Xs is None else Xs).shape[0]
        if faulty := [array for array in self.arrays if array.size > 1 and array.shape != shape]:
            raise ppl.Error(
                f"A covariance function holds a matrix of shape {faulty[0].shape}, but the points need {shape}. "
                "A fixed matrix cannot serve new points."
            )
        if Xs is not None and any(array.size > 1 for array in self.arrays):
            Xs = same_points(Xs, X, "A covariance function holds a fixed matrix, which cannot serve new points.")
        return reduce(self.combine, [*(kernel(X, Xs) for kernel in self.kernels), *self.arrays])

    def diag(self, X: Any) -> Any:
        diagonals = [array[np.diag_indices(array.shape[0])] if array.ndim == 2 else array for array in self.arrays]
        return reduce(self.combine, [*(kernel(X, diag=True) for kernel in self.kernels), *diagonals])

    def _spectra(self, omega: np.ndarray) -> list[Any]:
        """Of each kernel, which may take the columns in an order of its own."""
        spectra = []
        for kernel in self.kernels:
            own = getattr(kernel, "active_dims", self.active_dims)
            if set(own) != set(self.active_dims):
                raise ppl.Error("A sum has a power spectral density only if its terms have the same active_dims.")
            spectra.append(kernel.power_spectral_density(omega[:, np.searchsorted(self.active_dims, own)]))
        return spectra


class Add(Combination):
    combine = staticmethod(operator.add)

    def power_spectral_density(self, omega: Any) -> Any:
        if self.arrays:
            raise ppl.Error("A constant term has no power spectral density. Add an intercept to the process instead.")
        return reduce(operator.add, self._spectra(omega))


class Prod(Combination):
    combine = staticmethod(operator.mul)

    def power_spectral_density(self, omega: Any) -> Any:
        if len(self.kernels) > 1 or any(array.size > 1 for array in self.arrays):
            raise ppl.Error("A product has a power spectral density only if it scales one kernel by numbers.")
        return reduce(operator.mul, [*self._spectra(omega), *(array.reshape(()) for array in self.arrays)])


class Exponentiated(Combination):
    def __init__(self, kernel: BaseCovariance, power: Any) -> None:
        super().__init__([kernel])
        self.power = array_of(power)
        if self.power.size != 1:
            raise ppl.Error(f"The power of a covariance function must be one number, not of shape {self.power.shape}.")

    def full(self, X: Any, Xs: Any = None) -> Any:
        return self.kernels[0](X, Xs) ** self.power.reshape(())

    def diag(self, X: Any) -> Any:
        return self.kernels[0](X, diag=True) ** self.power.reshape(())


class Correlation(Covariance):
    """A covariance function with unit variances."""

    def diag(self, X: Any) -> Any:
        return filled(1.0, X)
