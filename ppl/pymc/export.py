"""Draws into ArviZ's groups as PyMC lays them out, and back: a DataTree, or before ArviZ 1.0 an InferenceData."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import numpy as np

import ppl
from ppl.pymc.model import modelcontext
from ppl.pymc.multitrace import MultiTrace

Arrays = Mapping[str, np.ndarray]
SAMPLE_DIMS = ("chain", "draw")


def _xarray() -> Any:
    try:
        import xarray
    except ImportError:
        raise ppl.Error(
            'This returns what ArviZ takes. Install it with pip install ".[arviz]" in the clone of ppl.'
        ) from None
    return xarray


def _has_old_arviz() -> bool:
    try:
        return version("arviz").startswith("0.")
    except PackageNotFoundError:
        return False


def _is_tree(thing: Any) -> bool:
    """ArviZ before 1.0 allows an xarray that has no DataTree."""
    return isinstance(thing, getattr(_xarray(), "DataTree", ()))


class Labelling(NamedTuple):
    """The names and the labels of axes."""

    dims: Mapping[str, Sequence[str | None]]
    coords: Mapping[str, Any]

    @classmethod
    def of(
        cls, model: Any, coords: Mapping[str, Any] | None = None, dims: Mapping[str, Any] | None = None
    ) -> Labelling:
        declared = {name: node.dims for name, node in model.named_vars.items()}
        return cls(declared | dict(dims or {}), {**model.coords, **(coords or {})})

    def dataset(self, arrays: Arrays, samples: Mapping[str, Any] = {}) -> Any:
        """`samples` has the labels of the leading axes. The declared dimensions name the axes that follow."""
        variables, coords = {}, dict(samples)
        for name, array in arrays.items():
            dims, declared = list(samples), iter(self.dims.get(name, ()))
            for axis, length in enumerate(np.shape(array)[len(samples) :]):
                dim = next(declared, None)
                if dim is None or dim in dims or dim in arrays or (dim in coords and len(coords[dim]) != length):
                    dim = f"{name}_dim_{axis}"
                dims.append(dim)
                coords[dim] = self._ticks(dim, length)
            variables[name] = dims, array
        return _xarray().Dataset(variables, coords, {"inference_library": "ppl", "sample_dims": list(samples)})

    def _ticks(self, dim: str, length: int) -> np.ndarray:
        labels = self.coords.get(dim, ())
        if len(labels) != length:
            return np.arange(length)
        return np.fromiter(labels, object) if any(isinstance(tick, tuple) for tick in labels) else np.array(labels)


def numbered(chains: int, draws: int) -> dict[str, np.ndarray]:
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def is_imputed(node: Any) -> bool:
    return node.role == "observed" and node.unknown


def with_parts(model: Any, arrays: Arrays, part: str) -> dict[str, np.ndarray]:
    """PyMC splits a variable y with missing data into `y_observed` and `y_unobserved`. This adds one of the two."""
    found = dict(arrays)
    for name, array in arrays.items():
        if name in model and is_imputed(node := model[name]) and array.shape[array.ndim - node.ndim :] == node.shape:
            found[f"{name}_{part}"] = array[..., node.missing if part == "unobserved" else ~node.missing]
    return found


def typed_like(node: Any, array: np.ndarray) -> np.ndarray:
    """Whole numbers and conditions in their own type, unless some are missing or infinite."""
    return array.astype(node.dtype) if array.dtype != node.dtype and (np.abs(array) < 2.0**63).all() else array


def _narrowed(array: np.ndarray) -> np.ndarray:
    """PyMC holds whole data in 32 bits."""
    return array.astype(np.int32) if array.dtype.kind == "i" and (np.abs(array) < 2**31).all() else array


def data_groups(model: Any, labelling: Labelling, for_predictions: bool = False) -> dict[str, Any]:
    """What was observed, and the other data."""
    observed, used = {}, set()
    for variable in model.observed_RVs:
        values = variable.observed.eval()
        name, values = (
            (f"{variable}_observed", values[~variable.missing]) if variable.unknown else (variable.name, values)
        )
        observed[name] = typed_like(variable, values)
        used.update(variable.observed_data)
    constant = {data.name: _narrowed(data.get_value()) for data in model.data_vars if data not in used}
    if for_predictions:
        return {"predictions_constant_data": labelling.dataset(constant)}
    return {"observed_data": labelling.dataset(observed), "constant_data": labelling.dataset(constant)}


def container(groups: Mapping[str, Any]) -> Any:
    groups = {name: dataset for name, dataset in groups.items() if dataset.data_vars}
    if _has_old_arviz():
        import arviz

        return arviz.InferenceData(**groups)
    return _xarray().DataTree.from_dict(groups)


def group_names(idata: Any) -> list[str]:
    """Empty for anything but a container."""
    if _is_tree(idata):
        return list(idata.children)
    return idata.groups() if type(idata).__name__ == "InferenceData" else []


def group_of(idata: Any, name: str) -> Any:
    """One group as a Dataset, which is empty if there is no such group."""
    return as_dataset(idata[name]) if name in group_names(idata) else _xarray().Dataset()


def as_dataset(group: Any) -> Any:
    return group.to_dataset() if _is_tree(group) else group


def extended(idata: Any, groups: Mapping[str, Any]) -> Any:
    """The container itself, with these groups in place of any of their names."""
    if not group_names(idata):
        raise ppl.Error(
            f"A {type(idata).__name__} cannot be extended. Pass what pm.sample returned, or do not extend it."
        )
    for name, dataset in groups.items():
        if dataset.data_vars and _is_tree(idata):
            idata[name] = dataset
        elif dataset.data_vars:
            idata.extend(container({name: dataset}), join="right")
    return idata


class Draws(NamedTuple):
    """Arrays with all of their draws along the first axis, and the labels of the axes that those were spread over."""

    arrays: dict[str, np.ndarray]
    samples: dict[str, Any]

    @classmethod
    def of(cls, trace: Any, sample_dims: Sequence[str] | None = None, group: str = "posterior") -> Draws:
        """From any of the things that PyMC takes as a trace, or from a `ppl.Result`."""
        if isinstance(trace, list) and trace and all(isinstance(point, Mapping) for point in trace):
            return cls({name: np.array([point[name] for point in trace]) for name in trace[0]}, numbered(1, len(trace)))
        if isinstance(trace, MultiTrace | ppl.Result):
            arrays: Arrays = trace.arrays if isinstance(trace, MultiTrace) else trace
            flat = {name: array.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}
            return cls(flat, numbered(*next(iter(arrays.values())).shape[:2]))
        dataset = group_of(trace, group) if group_names(trace) else as_dataset(trace)
        dims = [sample_dims] if isinstance(sample_dims, str) else list(sample_dims or SAMPLE_DIMS)
        if not isinstance(dataset, _xarray().Dataset) or not set(dims) <= set(dataset.dims):
            raise ppl.Error(
                f"This {type(trace).__name__} holds no {group} with the dimensions {dims}. "
                "Pass what pm.sample returned, or name the dimensions of its draws in sample_dims=."
            )
        flat, lengths = {}, {dim: dataset.sizes[dim] for dim in dims}
        for name, array in dataset.data_vars.items():  # one that was set to a constant serves every draw
            values = array.variable.set_dims(lengths | dict(array.sizes)).values
            flat[name] = values.reshape(-1, *values.shape[len(dims) :])
        return cls(flat, {dim: dataset[dim].values for dim in dims})

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(np.prod([len(ticks) for ticks in self.samples.values()]))

    def spread(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """Other arrays with as many draws, in the shape that these came in."""
        lengths = [len(ticks) for ticks in self.samples.values()]
        return {name: array.reshape(*lengths, *array.shape[1:]) for name, array in arrays.items()}

    def of_variables(self, model: Any) -> dict[str, np.ndarray]:
        """The draws of the model's unknown variables. One with missing data is whole, unless its gaps have moved."""
        found = {v.name: self.arrays[v.name] for v in model.basic_RVs if v.unknown and v.name in self.arrays}
        for variable in filter(is_imputed, model.observed_RVs):
            if (part := self.arrays.get(f"{variable}_unobserved")) is None:
                continue
            values, whole = variable.observed.eval(), found.pop(variable.name, None)
            if whole is None or _has_the_same_gaps(whole, part, values):
                found[variable.name] = np.repeat(values[None], self.count, 0)
                found[variable.name][:, np.isnan(values)] = part
        return found


def _has_the_same_gaps(whole: np.ndarray, part: np.ndarray, values: np.ndarray) -> bool:
    """Whether some draws were imputed where these values are missing.

    Either test may fail alone: draws from the prior replace what was seen, and a user may edit the imputed part.
    """
    if whole.shape[1:] != values.shape:
        return False
    missing = np.isnan(values)
    if part.shape[1:] != (missing.sum(),):
        return False
    return np.array_equal(whole[:, missing], part) or bool((whole[:, ~missing] == values[~missing]).all())


def to_inference_data(
    trace: Any = None, *, prior: Arrays | None = None, posterior_predictive: Arrays | None = None,
    coords: Any = None, dims: Any = None, model: Any = None,
) -> Any:  # fmt: skip
    """A container of what the samplers returned under `return_inferencedata=False`."""
    model = modelcontext(model)
    labelling, groups = Labelling.of(model, coords, dims), {}
    if prior is not None:
        observed = {f"{v}_observed" if v.unknown else v.name for v in model.observed_RVs}
        groups["prior"] = {name: x[None] for name, x in prior.items() if name not in observed}
        groups["prior_predictive"] = {name: x[None] for name, x in prior.items() if name in observed}
    if trace is not None:
        groups |= {"posterior": trace.arrays, "sample_stats": trace.stats}
    groups["posterior_predictive"] = dict(posterior_predictive or {})
    return container({name: _by_chain(labelling, x) for name, x in groups.items() if x} | data_groups(model, labelling))


def predictions_to_inference_data(
    predictions: Arrays, posterior_trace: Any = None, model: Any = None, coords: Any = None, dims: Any = None,
    *, idata_orig: Any = None, inplace: bool = False,
) -> Any:  # fmt: skip
    """A container with a `predictions` group, which has the groups of `idata_orig` too if that is given."""
    model = modelcontext(model)
    labelling = Labelling.of(model, coords, dims)
    groups = {"predictions": _by_chain(labelling, predictions), **data_groups(model, labelling, for_predictions=True)}
    if posterior_trace is not None:
        groups["posterior"] = _by_chain(labelling, posterior_trace.arrays)
    return container(groups) if idata_orig is None else extended(idata_orig if inplace else idata_orig.copy(), groups)


def _by_chain(labelling: Labelling, arrays: Arrays) -> Any:
    return labelling.dataset(arrays, numbered(*next(iter(arrays.values())).shape[:2]))
