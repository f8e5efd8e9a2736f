"""A result in ArviZ's schema: an InferenceData before ArviZ 1.0, and an xarray DataTree from then on."""

import logging
from collections.abc import Collection
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.packing import coordinate
from ppl.results.record import Arrays, Record

_SAMPLE_DIMS = ("chain", "draw")


def to_arviz(result: Record) -> Any:
    try:
        import arviz
        import xarray
    except ImportError:
        raise Error('to_arviz needs ArviZ. Install it with pip install ".[arviz]" in the clone of ppl.') from None
    groups = _groups(result)
    names = _legal_names({name: None for arrays in groups.values() for name in arrays})
    datasets = {}
    for group, arrays in groups.items():
        if arrays:
            leading_dims = () if group == "observed_data" else _SAMPLE_DIMS
            variables, coords = _variables_and_coords(result, arrays, names, leading_dims)
            datasets[group] = xarray.Dataset(variables, coords, attrs={"inference_library": "ppl"})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _groups(result: Record) -> dict[str, Arrays]:
    """The arrays of each of ArviZ's groups."""
    groups: dict[str, Arrays] = {}
    if result.predictive == "prior":
        latent = [name for name in result if name not in result.observed] if result.observed else []
        groups["prior"] = {name: result[name] for name in latent}
        groups["prior_predictive"] = {name: result[name] for name in result if name not in groups["prior"]}
    elif result.predictive:
        groups["posterior_predictive"] = result
    else:
        groups["posterior"] = result
    groups["sample_stats"] = result.stats
    groups["observed_data"] = result.observed
    if result._log_likelihood is not None:
        groups["log_likelihood"] = result._log_likelihood()
    return groups


def _legal_names(names: Collection[str]) -> dict[str, str]:
    """The name that each variable goes by: ArviZ reserves chain and draw, and xarray the slash."""
    legal = {name: name for name in names}
    for name in names:
        if name in _SAMPLE_DIMS or "/" in name:
            legal[name] = _unused(name.replace("/", "_"), {*legal.values(), *_SAMPLE_DIMS})
            logging.getLogger("ppl").warning(
                "ArviZ cannot hold the name %r, so it is exported as %r.", name, legal[name]
            )
    return legal


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _variables_and_coords(
    result: Record, arrays: Arrays, names: dict[str, str], leading_dims: tuple[str, ...]
) -> tuple[dict[str, tuple[list[str], np.ndarray]], dict[str, np.ndarray]]:
    """One group as xarray takes it. An axis whose dimension does not fit it gets one of its own."""
    taken = {*names.values(), *_SAMPLE_DIMS}
    variables, coords = {}, {}
    for name, array in arrays.items():
        dims = list(leading_dims)
        for dim, length in zip(leading_dims, np.shape(array)):
            coords[dim] = np.arange(length)
        shape = np.shape(array)[len(leading_dims) :]
        declared = tuple(result.dims.get(name) or ())
        first_named_axis = len(shape) - len(declared)  # the declared dimensions are those of the last axes
        for axis, length in enumerate(shape):
            wanted = declared[axis - first_named_axis] if 0 <= first_named_axis <= axis else None
            labels = None if wanted is None else result.coords.get(wanted)
            ticks = coordinate(labels) if labels is not None and len(labels) == length else np.arange(length)
            dim = _unused((wanted or "").replace("/", "_"), taken)
            if not dim or dim in dims or len(coords.get(dim, ticks)) != length:
                dim = _unused(f"{names[name]}_dim_{axis}", taken)
            dims.append(dim)
            coords[dim] = ticks
        variables[names[name]] = (dims, np.asarray(array))
    return variables, coords
