"""`draw`, and the prior and posterior predictive: PyMC's rules for what `ppl.simulate` holds and what it draws."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import ppl
from ppl.pymc import export
from ppl.pymc.export import Draws, Labelling, is_imputed
from ppl.pymc.model import ancestors, is_deterministic, modelcontext
from ppl.pymc.refusals import COSMETIC, require_none_left


def generator_from(random_seed: Any) -> np.random.Generator:
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ppl.Error(f"random_seed={random_seed!r} cannot be used. Give whole numbers, or a Generator.") from None


def draw(vars: Any, draws: int = 1, random_seed: Any = None, **kwargs: Any) -> Any:
    """Draws of a variable, an expression or a `.dist()`, or of each in a list. One draw has no axis for the draws."""
    require_none_left("draw", kwargs, COSMETIC)
    is_many, rng = isinstance(vars, list | tuple), generator_from(random_seed)
    if hasattr(vars, "draw") and not vars.event_ndim and not any(p.unknown or p.follows_data for p in vars.params):
        found = [vars.draw(draws, rng)]  # by NumPy, with nothing to compile
    else:
        wanted = list(vars) if is_many else [vars]
        distinct = {id(item): item for item in wanted}  # a `.dist()` that is named twice is still one draw
        drawn = dict(zip(distinct, ppl.simulate(list(distinct.values()), draws=draws, seed=rng)))
        found = [drawn[id(item)] for item in wanted]
    found = [array[0, ...] if draws == 1 else array for array in found]
    return found if is_many else found[0]


def sample_prior_predictive(
    draws: int = 500, model: Any = None, var_names: Sequence[str] | None = None, random_seed: Any = None,
    return_inferencedata: bool = True, idata_kwargs: Mapping[str, Any] | None = None, *,
    samples: int | None = None, **kwargs: Any,
) -> Any:  # fmt: skip
    """One chain of draws of every variable, each given its parents."""
    model = modelcontext(model)
    require_none_left("sample_prior_predictive", kwargs, COSMETIC)
    nodes = [*model.basic_RVs, *model.deterministics] if var_names is None else _nodes(model, var_names)
    _warn_of_constraints(model, nodes, held={})
    drawn = ppl.simulate(nodes, draws=draws if samples is None else samples, seed=generator_from(random_seed))
    arrays = _split(model, {node.name: array for node, array in zip(nodes, drawn)}, var_names)
    return (
        export.to_inference_data(prior=arrays, model=model, **(idata_kwargs or {})) if return_inferencedata else arrays
    )


def sample_posterior_predictive(
    trace: Any, model: Any = None, *, var_names: Any = None, sample_vars: Any = None, freeze_vars: Any = None,
    sample_dims: Sequence[str] | None = None, random_seed: Any = None, return_inferencedata: bool = True,
    extend_inferencedata: bool = False, predictions: bool = False, idata_kwargs: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Any:  # fmt: skip
    """A draw of what the model observes, or of `var_names`, for each draw of a trace.

    Variables in the trace keep their draws, unless they are in `sample_vars`. All others are drawn given their
    parents. Deterministics are computed again, unless they are in `freeze_vars`.
    """
    if isinstance(model, int):  # where PyMC3 took the number of draws
        require_none_left("sample_posterior_predictive", {"samples": model}, set())
    model, draws = modelcontext(model), Draws.of(trace, sample_dims)
    require_none_left("sample_posterior_predictive", kwargs, COSMETIC)
    names = sample_vars if var_names is None else var_names
    nodes = _observed_and_what_follows(model, trace) if names is None else _nodes(model, names)
    frozen = {node.name for node in _nodes(model, freeze_vars or [])}
    held = _held(model, draws, _redrawn(model, sample_vars or []), frozen)
    _warn_of_constraints(model, nodes, held)
    rng = generator_from(random_seed)
    given = _with_imputed(model, nodes, held, _listed(freeze_vars or []), draws.count, rng)
    kept = [variable for variable in _kept(model, nodes, held, given) if variable.name not in frozen]
    _warn_of_stale_draws(model, kept, held, _needed(nodes, held), trace)
    drawn = dict(zip((node.name for node in nodes), ppl.simulate(nodes, given, draws=draws.count, seed=rng)))
    arrays = draws.spread(_split(model, drawn, names, parts=["observed"] if names is None else None))
    if not return_inferencedata:
        return arrays
    labelling = Labelling.of(model, **(idata_kwargs or {}))
    groups = {"predictions" if predictions else "posterior_predictive": labelling.dataset(arrays, draws.samples)}
    groups |= export.data_groups(model, labelling, predictions)
    return export.extended(trace, groups) if extend_inferencedata else export.container(groups)


def _listed(names: Any) -> list[str]:
    return [names] if isinstance(names, str) else [getattr(name, "name", name) for name in names]


def _nodes(model: Any, names: Any) -> list[Any]:
    """A part of a variable with missing data stands for the whole."""
    wholes = {f"{v}_{part}": v for v in filter(is_imputed, model.observed_RVs) for part in ("observed", "unobserved")}
    return [wholes[name] if name in wholes else model[name] for name in _listed(names)]


def _split(model: Any, arrays: dict[str, np.ndarray], names: Any, parts: Any = None) -> dict[str, np.ndarray]:
    """With the parts of each variable that has missing data; and then only what was asked for by name."""
    for part in parts or ("observed", "unobserved"):
        arrays = export.with_parts(model, arrays, part)
    if names is None:
        return arrays
    return {key: arrays[key] for key in (name if name in arrays else model[name].name for name in _listed(names))}


def _observed_and_what_follows(model: Any, trace: Any) -> list[Any]:
    """What this model observes, or the trace's did; and the deterministics that are computed from those."""
    earlier = [model[name] for name in export.group_of(trace, "observed_data") if name in model]
    observed = dict.fromkeys([*model.observed_RVs, *earlier])
    following = [node for node in model.deterministics if ancestors([node], is_deterministic) & observed.keys()]
    return list(observed | dict.fromkeys(following))


def _redrawn(model: Any, sample_vars: Any) -> set[str]:
    """What was imputed is drawn again only under the name of its own part."""
    named = zip(_listed(sample_vars), _nodes(model, sample_vars))
    return {node.name for name, node in named if not is_imputed(node) or name == f"{node}_unobserved"}


def _held(model: Any, draws: Draws, redrawn: set[str], frozen: set[str]) -> dict[str, np.ndarray]:
    for name in frozen:
        if name in redrawn or name not in draws.arrays:
            raise ppl.Error(f"{name} is in freeze_vars, so it must be in the trace and not in sample_vars.")
    kept = {name: array for name, array in draws.of_variables(model).items() if name not in redrawn}
    return kept | {name: draws.arrays[name] for name in frozen}


def _needed(nodes: list[Any], held: Mapping[str, Any]) -> set[Any]:
    """These, and what they are computed from, as far back as what is held."""
    drawn = [node for node in nodes if node.name not in held]
    return {*nodes, *ancestors(drawn, lambda node: node.name not in held)}


def _with_imputed(
    model: Any, nodes: list[Any], held: dict[str, np.ndarray], whole: list[str], count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Of a variable with missing data, the imputed entries are held and the others are drawn, before its children.

    Those that are named in `whole` keep their other entries too.
    """
    imputed = {v: held[v.name] for v in model.observed_RVs if v.name in held and v.name not in whole}
    given = {name: array for name, array in held.items() if model[name] not in imputed}
    needed = _needed(nodes, given)
    for variable in (variable for variable in imputed if variable in needed):
        above = _needed([variable], given)
        batch = [v for v in model.basic_RVs if v in above and v.name not in given]
        given |= zip((v.name for v in batch), ppl.simulate(batch, given, draws=count, seed=rng))
        if given[variable.name].shape == imputed[variable].shape:
            given[variable.name] = np.where(variable.missing, imputed[variable], given[variable.name])
    return given


def _kept(model: Any, nodes: list[Any], held: Mapping[str, Any], given: Mapping[str, Any]) -> list[Any]:
    """The variables whose draws in the trace are used. What was imputed is not, once its variable has another shape."""
    needed = _needed(nodes, {name: array for name, array in held.items() if not is_imputed(model[name])})
    return [v for v in model.basic_RVs if v in needed and v.name in held and given[v.name].shape == held[v.name].shape]


def _warn_of_constraints(model: Any, nodes: list[Any], held: Mapping[str, Any]) -> None:
    """As in PyMC, neither a potential nor a transform has any effect on what is drawn forwards."""
    needed = _needed(nodes, held)
    weighed = ancestors(model.potentials, is_deterministic)
    drawn = [variable for variable in model.basic_RVs if variable in needed and variable.name not in held]
    if ignored := [variable.name for variable in drawn if variable in weighed or variable.transform]:
        warnings.warn(
            f"Potentials and transforms are ignored in drawing {', '.join(ignored)}. ppl.predict(model) obeys them.",
            stacklevel=3,
        )


def _warn_of_stale_draws(model: Any, kept: list[Any], held: Mapping[str, Any], needed: set[Any], trace: Any) -> None:
    """As in PyMC, data that the trace has no record of count as changed: shared arrays, and what `do` has set."""
    old_data = export.group_of(trace, "constant_data")
    posterior = export.group_of(trace, "posterior") if export.group_names(trace) else export.as_dataset(trace)
    old_labels = getattr(posterior, "indexes", {})

    def has_changed(node: Any) -> bool:
        if node.role in ("data", "implied"):
            old = old_data.get(node.name)
            return old is None or not np.array_equal(old.squeeze(), node.get_value().squeeze())
        is_drawn = node.role == "free" or (node.role == "observed" and node in needed)
        return is_drawn and node.name not in held

    def has_new_inputs(variable: Any) -> bool:
        return any(map(has_changed, {*variable.row_data, *ancestors([variable], is_deterministic)}))

    def is_relabelled(variable: Any) -> bool:
        labels = Labelling.of(model).dataset({variable.name: held[variable.name][0]}).indexes
        return any(dim in old_labels and not ticks.equals(old_labels[dim]) for dim, ticks in labels.items())

    if stale := [v.name for v in kept if is_relabelled(v) or has_new_inputs(v)]:
        warnings.warn(
            f"The draws of {', '.join(stale)} come from the trace, though their parents or labels may have changed. "
            "Name them in sample_vars to draw them too, or in freeze_vars to keep them. "
            "The imputed part of a variable y is named y_unobserved.",
            stacklevel=3,
        )
