"""`simulate`: the values of any expressions, at given draws of some variables and fresh draws of the others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ppl.distributions.base import Law
from ppl.errors import ConvergenceWarning, Error, caution
from ppl.graph.joint import joint_of
from ppl.inference.settings import BYTES_PER_NUMBER, key_from, require_room, whole
from ppl.language import dtypes
from ppl.language.arrays import as_floats
from ppl.language.forward import fixed_at, forward_model, model_of
from ppl.language.model import Deterministic, Named, declaring
from ppl.language.substitution import retraced
from ppl.language.tensor import Shape, Tensor, as_tensor, tensors_in
from ppl.language.variable import Variable
from ppl.queries.prediction import Simulation


class Held(Law):
    """Stands for a variable whose draws are given. It has no parents, and their range proves an index safe."""

    def setup(self, draws: np.ndarray, discrete: bool) -> None:
        self.params, self.discrete, self.asked = (), discrete, draws.shape[1:]
        self.ends = (draws.min(), draws.max()) if discrete else (-np.inf, np.inf)

    def limits(self) -> tuple[Tensor, Tensor]:
        return as_tensor(self.ends[0]), as_tensor(self.ends[1])

    def density(self, x: Tensor) -> Tensor:
        return as_tensor(0.0)


def simulate(
    expressions: Sequence[Any], given: Mapping[str, Any] | None = None, *, draws: int | None = None, seed: Any = None
) -> list[np.ndarray]:
    """An array for each expression or `.dist()`, with the draws along its first axis.

    `given` maps names to their draws, along the first axis; or to an expression of data, which serves for every draw.
    Any other variable that is needed is drawn given its parents, even if it is observed. Potentials have no effect.
    """
    if not isinstance(expressions, list | tuple):
        raise Error(f"simulate takes a list of expressions, not {expressions!r}. Put it in brackets.")
    wanted = [item if isinstance(item, Law) else as_tensor(item) for item in expressions]
    tensors = tensors_in([(item.params, item.written_shape) if isinstance(item, Law) else item for item in wanted])
    model, given = model_of(tensors), dict(given or {})
    arrays = {name: as_floats(x, f"The draws of {name}") for name, x in given.items() if not isinstance(x, Tensor)}
    count = _number_of_draws(arrays, draws)
    if not model.named_vars:  # nothing that is wanted uses the model
        arrays, given = {}, {}
    declarations = {name: fixed_at(value, model) for name, value in given.items() if name not in arrays}
    declarations |= {name: partial(_held, model[name], array) for name, array in arrays.items()}
    with model._lock:
        forward, replacements = forward_model(model, tensors, declarations)
    with declaring(forward):
        outputs = [_declared(item, k, replacements) for k, item in enumerate(wanted)]
    if not outputs:
        return []
    require_room(count, BYTES_PER_NUMBER * sum(x.size for x in outputs), max(outputs, key=lambda x: x.size).name)
    held = {name: array for name, array in arrays.items() if name in forward}
    simulation = Simulation(joint_of(forward), set(held), count, key_from(seed))
    found, problems = simulation.run(held, [output.name for output in outputs])
    for problem in problems:
        caution(problem, ConvergenceWarning)
    return [dtypes.typed(np.moveaxis(found[output.name], -1, 0), output.dtype) for output in outputs]


def _number_of_draws(arrays: Mapping[str, np.ndarray], draws: int | None) -> int:
    counts: dict[str, Shape] = {name: array.shape[:1] for name, array in arrays.items()}
    counts |= {} if draws is None else {"draws=": (whole("draws", draws),)}
    if len({*counts.values()}) > 1 or {(), (0,)} & {*counts.values()}:
        listed = ", ".join(f"{name} has {count[0] if count else 'no axis'}" for name, count in counts.items())
        raise Error(f"The numbers of draws must agree, and be at least one: {listed}. Put them on the first axis.")
    return next(iter(counts.values()), (1,))[0]


def _held(node: Named, draws: np.ndarray, replacements: dict[Tensor, Tensor]) -> Tensor:
    shape = draws.shape[1:]
    if len(shape) != node.ndim or (shape != node.shape and not node.follows_data):
        raise Error(f"{node} has shape {node.shape}, but each of its draws has {shape}. Use the model that made them.")
    if np.isnan(draws).any():
        raise Error(f"Some draws of {node} are NaN. Drop those draws.")
    is_whole = node.dtype != dtypes.REAL and dtypes.can_hold(node.dtype, draws)
    stand_in = Variable(node.name, Held.unchecked(draws, is_whole))
    stand_in.axis_labels, stand_in.dtype = node.axis_labels, node.dtype if is_whole else dtypes.REAL
    return stand_in


def _declared(item: Law | Tensor, number: int, replacements: dict[Tensor, Tensor]) -> Named:
    """An output, under a name that is as good in a message as any."""
    name = f"{item} (output {number})"
    if isinstance(item, Law):
        return Variable(name, item.replaced(replacements))
    tensor = retraced(item, replacements)
    return tensor if isinstance(tensor, Variable | Deterministic) else Deterministic(name, tensor)
