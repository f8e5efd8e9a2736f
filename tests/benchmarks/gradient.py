"""One log density and gradient, beside nutpie's and NumPyro's: `python tests/benchmarks/gradient.py [--quick]`.

All three get the model as written, centred and with nothing integrated out, at one point of the same unconstrained
space, and must agree there. Each repeats the evaluation in a compiled loop, so that Python's calls are not measured.
"""

import argparse
import sys
import timeit
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np

import ppl
from ppl.graph.joint import Joint
from ppl.ir.passes.optimise import optimised
from ppl.native.builder import Code
from ppl.native.frame import Frame, load_inputs
from ppl.native.kernel import Kernel
from ppl.rewrites.block import Block
from ppl.rewrites.unconstrain import UnconstrainedSpace


def logistic(rows, rng):
    """The declaration, for any of the three, and a point: by name, and with each scale as its logarithm."""
    x, b = rng.normal(size=(rows, 10)), rng.normal(0, 0.5, 10)
    y = (rng.logistic(size=rows) < x @ b).astype(int)
    return lambda p: p.Bernoulli("y", logit_p=x @ p.Normal("b", 0, 5, shape=10), observed=y), {"b": b}


def hierarchy(rows, rng):
    effects = rng.normal(1, 0.5, rows // 10)
    group, x = rng.integers(len(effects), size=rows), rng.normal(size=rows)
    y = rng.normal(effects[group] + 0.7 * x)

    def declare(p):
        a = p.Normal("a", p.Normal("mu", 0, 10), p.HalfNormal("tau", 1), shape=len(effects))
        p.Normal("y", a[group] + p.Normal("b", 0, 10) * x, p.HalfNormal("sigma", 1), observed=y)

    return declare, {"mu": 0.9, "tau": -0.6, "a": effects, "b": 0.6, "sigma": 0.1}


def packed(point, names):
    return np.hstack([point[name] for name in names])


def unpacked(vector, point, names):
    return dict(zip(names, np.split(vector, np.cumsum([np.size(point[name]) for name in names]))))


# Each of these returns a function that evaluates so many times, and gives the log density and its gradient by name.


def with_ppl(declare, point):
    with ppl.Model() as model:
        declare(ppl)
    joint, code = Joint(model), Code()
    space = UnconstrainedSpace(Block(joint, tuple(joint.unknowns), joint.factors, "posterior"), uncentre=False)
    (density,), names = optimised([space.density]), [unknown.name for unknown in joint.unknowns]
    frame, value = Frame(code), code.buffer(1)
    with frame.prologue(), code.loop(code.start, code.stop):
        value[0] = code.function(lambda: frame.with_gradient(density, [space.position], set()))  # as NUTS calls it
    kernel = Kernel(code)
    load_inputs(frame.inputs, work := kernel.workspace())
    frame[space.position](work)[:] = packed(point, names)

    def evaluate(times):
        kernel(work, stop=times)
        return value(work)[0], unpacked(frame.adjoints[space.position](work), point, names)

    return evaluate


def with_nutpie(declare, point):
    import numba
    import nutpie
    import pymc as pm

    with pm.Model() as model:
        declare(pm)
    compiled = nutpie.compile_pymc_model(model)
    function, names = compiled.compiled_logp_func.ctypes, [model.values_to_rvs[v].name for v in model.value_vars]
    position = packed(point, names)
    value, gradient = np.zeros(1), np.zeros_like(position)

    @numba.njit
    def repeat(times, position, gradient, value, shared):
        for _ in range(times):  # through the C pointer that nutpie's sampler calls
            function(len(position), position.ctypes, gradient.ctypes, value.ctypes, shared)

    def evaluate(times):
        repeat(times, position, gradient, value, compiled.user_data.ctypes.data)
        return value[0], unpacked(gradient, point, names)

    return evaluate


def with_numpyro(declare, point):
    import jax
    import numpyro
    from numpyro import distributions
    from numpyro.infer.util import potential_energy

    numpyro.enable_x64()

    def site(law):
        def sample(name, *parameters, logit_p=None, shape=None, observed=None):
            found = law(*parameters) if logit_p is None else law(logits=logit_p)
            return numpyro.sample(name, found.expand([shape]) if shape else found, obs=observed)

        return sample

    p = SimpleNamespace(**{name: site(getattr(distributions, name)) for name in ("Normal", "HalfNormal", "Bernoulli")})
    both = jax.value_and_grad(lambda position: -potential_energy(declare, (p,), {}, position))

    @jax.jit
    def repeat(times, position, zero):
        def again(_, last):  # each position hangs on the last result, or XLA would lift the work out of the loop
            return both(jax.tree.map(lambda x, slope: x + zero * (slope + last[0]), position, last[1]))

        return jax.lax.fori_loop(0, times, again, (0.0, position))

    return lambda times: jax.block_until_ready(repeat(times, point, 0.0))


PEERS = {"nutpie": (with_nutpie, ["nutpie", "pymc"]), "NumPyro": (with_numpyro, ["numpyro"])}


def microseconds(evaluate, seconds):
    """For one evaluation, at the best of five runs of about this many seconds."""
    times = int(seconds * 100 / timeit.timeit(lambda: evaluate(100), number=1)) + 1
    return min(timeit.repeat(lambda: evaluate(times), number=1, repeat=5)) / times * 1e6


def compare(case, rows, peers, seconds):
    declare, point = case(rows, np.random.default_rng(1))
    ours = with_ppl(declare, point)
    value, gradient = ours(1)
    expected, pace = np.append(value, packed(gradient, point)), microseconds(ours, seconds)
    assert np.isfinite(expected).all()
    line = f"{case.__name__:10} {rows:>6,} rows: ppl {pace:7.2f} µs"
    for name in peers:
        theirs = PEERS[name][0](declare, point)
        value, gradient = theirs(1)
        found = np.append(value, packed(gradient, point))
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8, err_msg=f"{name} and ppl disagree")
        their_pace = microseconds(theirs, seconds)
        line += f", {name} {their_pace:7.2f} µs = {their_pace / pace:4.1f}x"
    print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="ppl alone on small data, as a smoke test")
    quick = parser.parse_args().quick
    peers = [] if quick else [name for name, (_, packages) in PEERS.items() if all(map(find_spec, packages))]
    if not quick and (absent := [name for name in PEERS if name not in peers]):
        print(f'Skipping {" and ".join(absent)}, not installed: pip install ".[peers]"', file=sys.stderr)
    for case in (logistic, hierarchy):
        for rows in [200] if quick else [1000, 20_000]:
            compare(case, rows, peers, 0.01 if quick else 0.2)


if __name__ == "__main__":
    main()
