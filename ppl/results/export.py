"""A result in ArviZ's schema: an InferenceData before ArviZ 1.0, and an xarray DataTree from then on."""

import logging
from collections.abc import Collection
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.result import Arrays, Result
from ppl.results.storage import coordinate

_SAMPLE_DIMS = ("chain", "draw")


def to_arviz(result: Result) -> Any:
    try:
        import arviz
        import xarray
    except ImportError:
        raise Error('to_arviz needs ArviZ. Install it with pip install ".[arviz]" in the clone of ppl.') from None
    groups: dict[str, Arrays] = {"posterior_predictive" if result.predictive else "posterior": result}
    if result.predictive == "prior":
        latent = {name: result[name] for name in result if name not in result.observed} if result.observed else {}
        groups = {"prior": latent, "prior_predictive": {name: result[name] for name in result if name not in latent}}
    groups |= {"sample_stats": result.stats, "observed_data": result.observed}
    if result._log_likelihood is not None:
        groups["log_likelihood"] = result._log_likelihood()

    names = _legal({name: None for arrays in groups.values() for name in arrays})
    datasets = {
        group: xarray.Dataset(*_labelled(result, arrays, names, sampled=group != "observed_data"))
        for group, arrays in groups.items()
        if arrays
    }
    for dataset in datasets.values():
        dataset.attrs["inference_library"] = "ppl"
    return (
        arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(datasets)
    )


def _legal(names: Collection[str]) -> dict[str, str]:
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


def _labelled(result: Result, arrays: Arrays, names: dict[str, str], sampled: bool) -> tuple[dict, dict]:
    """The variables and coordinates of one group. An axis whose dimension does not fit it gets one of its own."""
    leading, taken = _SAMPLE_DIMS * sampled, {*names.values(), *_SAMPLE_DIMS}
    variables, coords = {}, {}
    for name, array in arrays.items():
        shape, given = np.shape(array), tuple(result.dims.get(name) or ())
        spare = len(shape) - len(leading) - len(given)
        dims = list(leading)
        coords.update({dim: np.arange(n) for dim, n in zip(leading, shape)})
        for axis, n in enumerate(shape[len(leading) :]):
            wanted = given[axis - spare] if 0 <= spare <= axis else None
            labels = None if wanted is None else result.coords.get(wanted)
            ticks = coordinate(labels) if labels is not None and len(labels) == n else np.arange(n)
            dim = _unused((wanted or "").replace("/", "_"), taken)
            if not dim or dim in dims or len(coords.get(dim, ticks)) != n:
                dim = _unused(f"{names[name]}_dim_{axis}", taken)
            dims.append(dim)
            coords[dim] = ticks
        variables[names[name]] = (dims, np.asarray(array))
    return variables, coords
