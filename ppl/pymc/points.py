"""PyMC's points: dicts in which a bounded variable goes by its transformed value, as `sigma_log__` does."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import ppl

_DEFAULT_TRANSFORMS: dict[str, tuple[type, ...]] = {
    "interval": (ppl.Interpolated, ppl.Pareto, ppl.Triangular, ppl.Truncated, ppl.TruncatedNormal, ppl.Uniform),
    "logodds": (ppl.Beta, ppl.Kumaraswamy),
    "log": (
        ppl.Exponential, ppl.Gamma, ppl.HalfCauchy, ppl.HalfFlat, ppl.HalfNormal, ppl.HalfStudentT, ppl.InverseGamma,
        ppl.LogNormal, ppl.Rice, ppl.Wald, ppl.Weibull,
    ),
}  # fmt: skip


def _default_transform(law: Any) -> str | None:
    if isinstance(law, ppl.Mixture):
        kinds = set(map(_default_transform, law.inner))
        return kinds.pop() if len(kinds) == 1 else None
    return (
        None if law.discrete else next((k for k, kinds in _DEFAULT_TRANSFORMS.items() if isinstance(law, kinds)), None)
    )


def transformed_names(model: Any) -> dict[str, str]:
    """For each variable that PyMC would map onto the line element by element, the name of its transformed value."""
    removed = {variable.name for variable, given in getattr(model, "rvs_to_transforms", {}).items() if given is None}
    removed |= {v.name for v, value in getattr(model, "rvs_to_values", {}).items() if hasattr(value.tag, "transform")}
    kinds = {v.name: _default_transform(v.distribution) for v in model.free_RVs if v.name not in removed}
    return {name: f"{name}_{kind}__" for name, kind in kinds.items() if kind and model[name].transform is None}


def remove_value_transforms(model: Any, vars: Sequence[Any] | None = None) -> Any:
    """A copy of the model, whose points and curvatures are on the variables' own scales."""
    other = ppl.do(model, {})
    removed = dict.fromkeys(model.free_RVs if vars is None else vars)
    other.rvs_to_transforms = getattr(model, "rvs_to_transforms", {}) | removed  # type: ignore[attr-defined]
    return other


def transform_bounds(law: Any) -> tuple[Any, ...]:
    """Those of PyMC's default transform. For a `Truncated` they are its own alone, whatever it truncates."""
    return law.own if isinstance(law, ppl.Truncated) else law.limits()


def has_looser_transform(law: Any) -> bool:
    """Whether PyMC's default transform lacks a bound that the support has."""
    return any(is_endless(own) and not is_endless(end) for own, end in zip(transform_bounds(law), law.limits()))


def is_endless(bound: Any) -> bool:
    return not bound.unknown and bool(np.isinf(bound.eval()).all())


def _bounds(variable: Any, values: Mapping[str, Any]) -> list[np.ndarray]:
    return [np.broadcast_to(end.eval(values), variable.shape) for end in transform_bounds(variable.distribution)]


def _log_gaps(x: np.ndarray, bounds: list[np.ndarray]) -> list[np.ndarray]:
    """The logarithm of the distance from each bound, or zero where there is no bound."""
    with np.errstate(divide="ignore"):
        return [np.where(np.isfinite(end), np.log(np.abs(x - end)), 0) for end in bounds]


def as_point(model: Any, values: Mapping[str, np.ndarray], natural: bool = True) -> dict[str, np.ndarray]:
    """With each transformed value; and unless `natural`, without the value that it stands for."""
    names, point = transformed_names(model), {}
    for name, x in values.items():
        if name in names:
            bounds = _bounds(model[name], values)
            above, below = _log_gaps(x, bounds)
            point[names[name]] = np.where(np.isfinite(bounds[0]), above - below, below)
        if natural or name not in names:
            point[name] = x
    return point


def values_at(model: Any, point: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """The variables that a point gives, on their own scales. As in PyMC, a transformed value comes first."""
    point = {getattr(key, "name", key): value for key, value in point.items()}
    names, values = transformed_names(model), dict[str, np.ndarray]()
    for variable in model.named_vars.values():
        name = variable.name
        if names.get(name) in point:
            u, (lower, upper) = np.asarray(point[names[name]], float), _bounds(variable, values)
            with np.errstate(all="ignore"):
                above = np.where(upper < np.inf, lower + (upper - lower) * ppl.math.sigmoid(u), lower + np.exp(u))
                values[name] = np.where(lower > -np.inf, above, np.where(upper < np.inf, upper - np.exp(u), u))
        elif name in point and variable.role in ("free", "observed") and variable.unknown:
            values[name] = np.asarray(point[name])
        elif f"{name}_unobserved" in point and variable.role == "observed" and variable.unknown:
            values[name] = _completed(variable, np.asarray(point[f"{name}_unobserved"]))
    return values


def _completed(variable: Any, imputed: np.ndarray) -> np.ndarray:
    whole, count = np.array(variable.observed.eval(), float), int(variable.missing.sum())
    if imputed.shape not in ((), (count,)):
        raise ppl.Error(f"{variable}_unobserved has shape {imputed.shape}. Give the {count} entries that are missing.")
    whole[variable.missing] = imputed
    return whole


def _log_density(node: Any, given: Mapping[str, Any]) -> np.ndarray:
    """A potential is evaluated without its name, under which a known value of minus infinity is an error."""
    term = node.distribution.logp(given[node.name]) if hasattr(node, "distribution") else node.args[0]
    return ppl.math.as_tensor(term).eval(given)


def log_densities(
    model: Any, point: Mapping[str, Any], chosen: Sequence[Any] | None, jacobian: bool
) -> dict[str, np.ndarray]:
    """The terms of each variable and potential."""
    values, names, terms = values_at(model, point), transformed_names(model), {}
    for variable in model.basic_RVs:
        if variable.unknown and variable.name not in values:
            raise ppl.Error(f"The point has no value for {variable}. Give one, as model.initial_point() does.")
    given = {variable.name: variable.observed for variable in model.observed_RVs} | values
    for node in [*model.basic_RVs, *model.potentials] if chosen is None else [model[v.name] for v in chosen]:
        terms[node.name] = _log_density(node, given)
        if node.role == "free" and node.restriction:
            terms[node.name] = terms[node.name] + _log_density(model[node.restriction], given).sum()
        if jacobian and node.role == "free" and (node.transform or node.distribution.transform):
            raise ppl.Error(f"{node} is not in PyMC's coordinates here, so it has no Jacobian. Pass jacobian=False.")
        if jacobian and node.name in names:
            lower, upper = bounds = _bounds(node, values)
            log_width = np.where(np.isfinite(upper - lower), np.log(upper - lower), 0)
            terms[node.name] = terms[node.name] + sum(_log_gaps(values[node.name], bounds)) - log_width
    return terms
