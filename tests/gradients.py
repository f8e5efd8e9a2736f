"""Hold native code and its gradient to the NumPy reference, and an expression to NumPy itself."""

import numpy as np

import ppl
from ppl.graph.joint import Joint
from ppl.ir.nodes import Part, Scope, Stage, nodes_under
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.language.tensor import value_of
from ppl.native.batch import evaluator
from ppl.native.builder import Code
from ppl.native.frame import Frame, load_inputs
from ppl.native.kernel import Kernel


def natively(density, given, wanted):
    """A density with no lanes, as a Markov update sees it: alone, and then with its gradient."""
    code = Code()
    frame, out = Frame(code), code.buffer(2)
    arrays = {source: frame[source] for source in given}
    with frame.prologue():
        out[0] = frame.with_gradient(density, wanted, set())
        out[1] = frame.log_density(density)
    kernel = Kernel(code)
    load_inputs(frame.inputs, work := kernel.workspace())
    for source, array in arrays.items():
        array(work)[:] = given[source]
    kernel(work)
    return out(work), np.concatenate([frame.adjoints[source](work) for source in wanted])


def assert_gradient_is_right(density, given, wanted, step=1e-6):
    values, gradient = natively(*optimised([density]), given, wanted)
    np.testing.assert_allclose(values, np.repeat(Point(given)[density], 2), rtol=1e-9, atol=1e-9)
    assert np.isfinite(values).all()
    steps = step * np.vstack([np.eye(len(gradient)), -np.eye(len(gradient))])
    moved = zip(wanted, np.hsplit(steps, np.cumsum([source.size for source in wanted])))
    point = Point(given | {source: given[source] + shift for source, shift in moved}, batch=(len(steps),))
    ahead, behind = point[density].reshape(2, -1)
    np.testing.assert_allclose(gradient, (ahead - behind) / (2 * step), rtol=1e-5, atol=1e-6 * (1 + abs(values[0])))


def assert_computes(expression, expected, *shapes, points=11):
    """The declaration, the reference, native lanes and the gradient all agree with `expected`, a NumPy function.

    Both take an array of each shape. Returns the classes of the nodes that the expression was lowered to.
    """
    rng = np.random.default_rng(0)
    with ppl.Model() as model:
        variables = [ppl.Normal(f"x{k}", 0, 1 + k, shape=shape) for k, shape in enumerate(shapes)]
        tensor = expression(*variables)
    joint, values = Joint(model), [rng.normal(size=(points, *shape)) for shape in shapes]
    rows = {unknown: np.empty((points, unknown.size)) for unknown in joint.unknowns}
    for variable, value in zip(variables, values):
        unknown, places = joint.lowering.places[variable]
        rows[unknown][:, places] = value.reshape(points, -1)
    right = np.array([expected(*one) for one in zip(*values)])
    assert tensor.shape == right.shape[1:]
    source, close = joint.lowering.array([tensor]), {"rtol": 1e-8, "atol": 1e-9}
    np.testing.assert_allclose(value_of(tensor, {x: v[0] for x, v in zip(variables, values)}), right[0], **close)
    np.testing.assert_allclose(Point(rows, batch=(points,))[source], right.reshape(points, -1), **close)
    native = evaluator(list(rows), optimised([source]))(points, given=np.hstack(list(rows.values())).T)
    np.testing.assert_allclose(native.T, right.reshape(points, -1), **close)
    scope = Scope(source.size)
    weighted = scope.plate(scope.column(rng.normal(size=source.size)) * scope.read(source))
    assert_gradient_is_right(Stage.summing(1, [Part.of(weighted)]), {u: x[0] for u, x in rows.items()}, list(rows))
    return {type(node).__name__ for node in nodes_under([source])}
