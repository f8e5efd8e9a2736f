"""Log densities and deterministics: as expressions, and at the draws of a trace."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import ppl
from ppl.pymc import export
from ppl.pymc.export import Draws, Labelling
from ppl.pymc.model import ancestors, is_deterministic, modelcontext
from ppl.pymc.refusals import COSMETIC, require_none_left

as_tensor = ppl.math.as_tensor
_INWARDS = 1e-9  # a step into a support, where there is a density if the parameters are valid


def _distribution(rv: Any) -> Any:
    law = getattr(rv, "distribution", rv)
    if not hasattr(law, "icdf"):
        raise ppl.Error(f"{rv} has no distribution of its own. Pass a variable or a .dist(); or use pm.CustomDist.")
    return law


def _for_each_value(rv: Any, terms: Any) -> Any:
    """With a term for each value that `rv` holds, though its parameters and the point may be single numbers."""
    terms, event_ndim = as_tensor(terms), _distribution(rv).event_ndim
    shape = np.shape(rv) if hasattr(rv, "distribution") else rv.shape
    batch = shape[: len(shape) - event_ndim]
    spread = ppl.math.OPERATIONS["broadcast_arrays"](terms, ppl.math.OPERATIONS["zeros"](batch))[0] if batch else terms
    return terms if spread.shape == terms.shape else spread


def logp(rv: Any, value: Any, warn_rvs: Any = None) -> Any:
    """The log density of a variable or a `.dist()` at a value, as an expression."""
    law = _distribution(rv)
    return _for_each_value(rv, _closed_at_the_ends(law, as_tensor(value), law.logp(value)))


def _closed_at_the_ends(law: Any, x: Any, terms: Any) -> Any:
    """PyMC's supports include their ends, which a grid for a plot reaches. There the density has its limit."""
    if x.unknown or law.discrete or law.event_ndim or law.has_atoms:
        return terms
    lower, upper = law.limits()
    is_at_end = ((x == lower) | (x == upper)) & ppl.math.isfinite(x)
    if is_at_end.unknown or not is_at_end.eval().any():
        return terms
    if all(condition.holds.unknown or condition.holds.eval().all() for condition in law.membership(x)):
        return terms  # our support has that end too
    limit = law.density(x)
    is_valid = as_tensor(law.logp(x + ppl.math.where(x == lower, _INWARDS, -_INWARDS))) > -np.inf
    return as_tensor(ppl.math.where(is_at_end & is_valid & ~ppl.math.isnan(limit), limit, terms))


def logcdf(rv: Any, value: Any, warn_rvs: Any = None) -> Any:
    law = _distribution(rv)
    below = law.log_below(as_tensor(value))
    return _for_each_value(rv, as_tensor(law.cdf(value)).log() if below is None else law.if_valid(below, -np.inf))


def logccdf(rv: Any, value: Any, warn_rvs: Any = None) -> Any:
    """log P(X > value)."""
    law = _distribution(rv)
    above = law.log_above(as_tensor(value))
    return _for_each_value(rv, as_tensor(1 - law.cdf(value)).log() if above is None else law.if_valid(above, -np.inf))


def icdf(rv: Any, value: Any, warn_rvs: Any = None) -> Any:
    return _for_each_value(rv, _distribution(rv).icdf(value))


def _at_draws(model: Any, draws: Draws, expressions: Mapping[str, Any], parents: set[Any]) -> dict[str, np.ndarray]:
    """Nothing is drawn: each variable among `parents` has its data, or its draws in the trace."""
    given = {v.name: v.observed for v in model.observed_RVs if not v.unknown} | draws.of_variables(model)
    for variable in model.basic_RVs:
        if variable in parents and variable.name not in given:
            raise ppl.Error(f"The trace has no draws of {variable}. Pass one of this model, made without var_names.")
    return draws.spread(dict(zip(expressions, ppl.simulate(list(expressions.values()), given, draws=draws.count))))


def _log_density(group: str, idata: Any, model: Any, var_names: Any, sample_dims: Sequence[str], extend: bool) -> Any:
    role, part = ("observed", "observed") if group == "log_likelihood" else ("free", "unobserved")
    variables = [v for v in model.named_vars.values() if v.role == role or export.is_imputed(v)]
    by_name = {f"{v}_{part}" if export.is_imputed(v) else v.name: v for v in variables}
    for name in var_names or ():
        if name not in by_name:
            raise ppl.Error(f"The {group} has nothing named {name!r}. Choose among: {', '.join(by_name)}.")
    chosen = {name: by_name[name] for name in var_names or by_name}
    draws, parents = Draws.of(idata, sample_dims), {*chosen.values(), *ancestors(chosen.values(), is_deterministic)}
    with model:  # where data stay expressions
        terms = {name: _terms(variable, part) for name, variable in chosen.items()}
    dataset = Labelling.of(model).dataset(_at_draws(model, draws, terms, parents), draws.samples)
    return export.extended(idata, {group: dataset}) if extend else dataset


def _terms(variable: Any, part: str) -> Any:
    """Of a variable with missing data, those of one part. A vector that was partly seen counts whole, as observed."""
    law = variable.distribution
    terms = as_tensor(law.logp(variable))
    if not law.normalised and (log_normaliser := law.missing_normaliser()) is not None:
        terms = terms - log_normaliser
    if not export.is_imputed(variable):
        return terms
    is_seen = np.any(~variable.missing, tuple(range(terms.ndim, variable.ndim)))
    wanted = is_seen if part == "observed" else ~is_seen
    return terms[wanted] if terms.ndim and wanted.any() else terms if wanted.any() else as_tensor(0.0)


def compute_log_likelihood(
    idata: Any, *, var_names: Sequence[str] | None = None, extend_inferencedata: bool = True, model: Any = None,
    sample_dims: Sequence[str] = export.SAMPLE_DIMS, **kwargs: Any,
) -> Any:  # fmt: skip
    """The log density of each observation at each draw, as the group `log_likelihood`."""
    require_none_left("compute_log_likelihood", kwargs, COSMETIC)
    return _log_density("log_likelihood", idata, modelcontext(model), var_names, sample_dims, extend_inferencedata)


def compute_log_prior(
    idata: Any, *, var_names: Sequence[str] | None = None, extend_inferencedata: bool = True, model: Any = None,
    sample_dims: Sequence[str] = export.SAMPLE_DIMS, **kwargs: Any,
) -> Any:  # fmt: skip
    """The log density of each unobserved variable given its parents, at each draw, as the group `log_prior`."""
    require_none_left("compute_log_prior", kwargs, COSMETIC)
    return _log_density("log_prior", idata, modelcontext(model), var_names, sample_dims, extend_inferencedata)


def compute_deterministics(
    dataset: Any, *, group: str | None = None, var_names: Sequence[str] | None = None, model: Any = None,
    sample_dims: Sequence[str] = export.SAMPLE_DIMS, merge_dataset: bool = False, extend_dataset: bool = False,
    **kwargs: Any,
) -> Any:  # fmt: skip
    """The deterministics at each draw: alone, merged with a copy of the draws, or added to them in place."""
    require_none_left("compute_deterministics", kwargs, COSMETIC)
    model, groups = modelcontext(model), export.group_names(dataset)
    group = group or ("prior" if "prior" in groups and "posterior" not in groups else "posterior")
    nodes = model.deterministics if var_names is None else [model[name] for name in var_names]
    draws = Draws.of(dataset, sample_dims, group)
    arrays = _at_draws(model, draws, {node.name: node for node in nodes}, ancestors(nodes, is_deterministic))
    computed, source = Labelling.of(model).dataset(arrays, draws.samples), dataset[group] if groups else dataset
    if extend_dataset:
        source.update(computed)
        return dataset
    return computed.merge(export.as_dataset(source), compat="override") if merge_dataset else computed
