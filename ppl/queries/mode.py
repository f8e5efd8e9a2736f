"""`find_mode` and `curvature`: the top of the declared density, for a quadratic approximation."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ppl.errors import ConvergenceWarning, Error, caution
from ppl.graph.conditions import conditions_of, mostly_unmet
from ppl.graph.joint import Joint, Unknown, joint_of, log_density
from ppl.graph.trials import somewhere
from ppl.inference.starts import given_starts
from ppl.ir.nodes import Source
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.language.model import Model, require_model
from ppl.language.tensor import value_of
from ppl.native.builder import Code
from ppl.native.frame import Frame, load_inputs
from ppl.native.kernel import Kernel
from ppl.numerics.modes.ascent import Climb, ascended
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace

Values = dict[Source, np.ndarray]

MOST_STARTS = 50  # that are tried in search of one with a density
FIRST_STEP = 1e-6  # of a difference of gradients, relative to the size of the coordinate
OTHER_SIZES = 1, 1e6, 1e12  # to try, where the coordinate is so near zero that a step changes no gradient
STEP_IN_DEVIATIONS = 1e-4  # of the second difference, which balances the third derivative against rounding

STILL_RISES = (
    "The search for a mode ended where the density still rises. It may rise without end, as it does when a "
    "hierarchy's scale shrinks to zero, or up to a wall. Use ppl.infer, or try another start."
)


def find_mode(
    model: Model, init: Mapping[str, Any] | None = None, over: Collection[str] | None = None
) -> dict[str, np.ndarray]:
    """The value of each variable where the density is locally highest, with no Jacobian of any transform.

    The search starts at `init`, or in the middle of each support. It moves the variables named in `over`, by default
    all the continuous ones, and the rest stay where they start.
    """
    with require_model(model)._lock:
        joint = joint_of(model)
        moving = [u for u in joint.unknowns if not u.discrete] if over is None else _continuous(joint, over)
        if not moving and over is None:
            raise Error("The model has no continuous variable, so it has no mode to climb to. Use ppl.infer.")
        start = _start(joint, init)
        if not moving:
            return _by_name(joint, start)
        space = _space(joint, moving)
        fixed: Values = {u: start[u] for u in joint.unknowns if u not in moving}
        climb = _compiled(space.of([log_density(joint.factors)])[0], [space.position], fixed)
        position, is_top = ascended(climb, space.locate(start), [_coordinates(space, u, over) for u in moving])
        if not is_top:
            caution(STILL_RISES, ConvergenceWarning)
        mode = space.at(position, fixed)
        for complaint in mostly_unmet(conditions_of(joint), mode):
            caution(complaint, ConvergenceWarning)
        return _by_name(joint, mode)


def curvature(
    model: Model, point: Mapping[str, Any], names: Sequence[str], unconstrained: Collection[str] = ()
) -> np.ndarray:
    """Minus the matrix of second derivatives of the log density in the named variables, at a value of every variable.

    A variable that is named in `unconstrained` is measured by the logarithm of its distance from its bound, or by the
    log odds of its place between two, and the density gains the Jacobian of that.
    """
    with require_model(model)._lock:
        joint = joint_of(model)
        at, wanted = _given_point(joint, point), _continuous(joint, names)
        mapped = _continuous(joint, unconstrained)
        if tied := [unknown for unknown in wanted if not unknown.ranges_freely or unknown.transform]:
            raise Error(
                f"The elements of {tied[0]} are tied together, so it has no curvature of its own. Leave it out."
            )
        _require_one_scale(joint, mapped, names, unconstrained)
        density: Source = log_density(joint.factors)
        values: Values = {unknown: at[unknown] for unknown in joint.unknowns if unknown not in mapped}
        sources: list[Source] = [unknown for unknown in wanted if unknown not in mapped]
        starts = dict(zip(sources, np.cumsum([0, *(source.size for source in sources)])))
        if mapped:
            space = _space(joint, mapped)
            starts |= {u: sum(source.size for source in sources) + space.slices[u].start for u in mapped}
            density, values[space.position] = space.density, space.locate(at)
            sources.append(space.position)
        places = [joint.lowering.places[joint.model[name]] for name in names]
        chosen = np.concatenate([starts[unknown] + stored[stored >= 0] for unknown, stored in places])
        climb = _compiled(density, sources, values)
        return -_second_derivatives(climb, np.concatenate([values[source] for source in sources]), chosen)


def _continuous(joint: Joint, names: Collection[str]) -> list[Unknown]:
    names = {joint.model[name].name for name in names}
    found = [unknown for unknown in joint.unknowns if not unknown.discrete and names.intersection(unknown.names)]
    if others := names.difference(*(unknown.names for unknown in found)):
        raise Error(f"{min(others)} is not a continuous variable with no data. Leave it out.")
    return found


def _require_one_scale(joint: Joint, mapped: list[Unknown], names: Sequence[str], chosen: Collection[str]) -> None:
    plain = {joint.model[name].name for name in names} - {joint.model[name].name for name in chosen}
    for unknown in mapped:
        if others := plain.intersection(unknown.names):
            raise Error(
                f"{unknown} are declared alike, so they share a scale. Name {min(others)} in unconstrained too."
            )


def _space(joint: Joint, unknowns: Sequence[Unknown]) -> UnconstrainedSpace:
    return UnconstrainedSpace(Block(joint, tuple(unknowns), joint.factors, "posterior"), uncentre=False)


def _coordinates(space: UnconstrainedSpace, unknown: Unknown, over: Collection[str] | None) -> np.ndarray:
    """Its part of the position. Of variables that were declared alike, and so are one unknown, only those named."""
    joint, own = space.block.joint, np.arange(space.position.size)[space.slices[unknown]]
    if over is None or len(unknown.names) == 1:
        return own
    named = {joint.model[name] for name in over}
    is_named = np.concatenate([np.full(len(index), variable in named) for variable, index in unknown.members])
    return own[is_named]


def _given_point(joint: Joint, values: Mapping[str, Any]) -> Point:
    given = given_starts(joint, values)
    for unknown in joint.unknowns:
        if not set(values).issuperset(unknown.names):
            raise Error(f"The point has no value for {unknown}. Give one for every variable.")
    return Point(given)


def _start(joint: Joint, init: Mapping[str, Any] | None) -> Point:
    """Each variable at its prior's location, or else in the middle of its support; then ever further from there."""
    given, rng, density = given_starts(joint, init), np.random.default_rng(0), log_density(joint.factors)
    for attempt in range(MOST_STARTS):
        point = Point()
        for unknown in joint.unknowns:
            values = somewhere(unknown, point, rng, spread=1e-9 + attempt / 10)
            if unknown.interval[:2] == (-np.inf, np.inf) and not unknown.transform:
                values = values + _location(joint, unknown, point)
            chosen = given.get(unknown, np.nan)
            point.values[unknown] = np.where(np.isnan(chosen), values, chosen)
        if np.isfinite(point[density]).all():
            return point
    raise Error("No start was found at which the model has a density. Give starting values that the data allow.")


def _location(joint: Joint, unknown: Unknown, point: Point) -> Any:
    if unknown.discrete or any(law.location_and_scale() is None for law in unknown.laws):
        return 0.0
    location = joint.along(unknown, lambda variable: variable.distribution.location_and_scale()[0])
    return 0.0 if unknown in location.roots else point[location]


def _compiled(density: Source, moving: Sequence[Source], fixed: Values) -> Climb:
    code = Code()
    frame, height = Frame(code), code.buffer(1)
    arrays = {source: frame[source] for source in (*fixed, *moving)}
    with frame.prologue():
        height[0] = frame.with_gradient(optimised([density])[0], list(moving), set())  # type: ignore[arg-type]
    kernel = Kernel(code)
    load_inputs(frame.inputs, work := kernel.workspace())
    for source, values in fixed.items():
        arrays[source](work)[:] = values
    ends = np.cumsum([source.size for source in moving])

    def climb(position: np.ndarray) -> tuple[float, np.ndarray]:
        for source, part in zip(moving, np.split(position, ends)):
            arrays[source](work)[:] = part
        kernel(work)
        return float(height(work)[0]), np.concatenate([frame.adjoints[source](work) for source in moving])

    return climb


def _second_derivatives(climb: Climb, position: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Central differences of the gradient, first to learn each coordinate's scale and then on that scale."""

    def difference(k: int, step: float) -> np.ndarray:
        shift = np.zeros(len(position))
        shift[k] = step
        (ahead, up), (behind, down) = climb(position + shift), climb(position - shift)
        return (up - down) / (2 * step) if np.isfinite(ahead + behind) else np.full(len(position), np.nan)

    rows = []
    for k in chosen:
        rough = difference(k, FIRST_STEP * (abs(position[k]) or 1))
        for size in OTHER_SIZES:
            if rough[k] == 0 and abs((wider := difference(k, FIRST_STEP * size))[k]) > 0:
                rough = wider
        fine = difference(k, STEP_IN_DEVIATIONS * abs(rough[k]) ** -0.5) if abs(rough[k]) > 0 else rough
        rows.append((fine if np.isfinite(fine).all() else rough)[chosen])
    if not np.isfinite(rows).all():
        raise Error("The density has no second derivative at this point, which may lie on a bound. Use ppl.infer.")
    return (np.array(rows) + np.transpose(rows)) / 2


def _by_name(joint: Joint, point: Point) -> dict[str, np.ndarray]:
    """A variable that is partly observed is given whole."""
    found = {}
    for unknown in joint.unknowns:
        for variable, index in unknown.members:
            whole = np.zeros(variable.size) if variable.observed is None else value_of(variable.observed).flatten()
            whole[index] = point[unknown][joint.lowering.places[variable][1][index]]
            found[variable.name] = whole.reshape(variable.shape).astype(variable.dtype)
    return found
