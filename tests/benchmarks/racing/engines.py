"""The engines in the race, each given the models in the form that suits it.

A set-up takes a model's name, its data and the draws for each chain (None for the default). It compiles, and returns a
function that warms up, samples, and gives the reported variables shaped (chain, draw, ...).
"""

import hashlib
import os
import re
from collections.abc import Callable, Container
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .bugs_models import BUGS, BUGS_STARTS
from .hard_models import HARD
from .published import DEFAULT_DRAWS
from .pymc_models import NUTS_STARTS, in_pymc
from .small_models import SMALL

MODELS = SMALL | HARD
CHAINS, CORES, WARM_UP, SEED = 4, 2, 1000, 1

STAN_PROGRAMS = {path.stem: path for path in Path(__file__).with_name("stan").glob("*.stan")}
# Stan is compiled for this processor, as the others are. That changes how Eigen allocates, so CmdStan's main program
# must be compiled likewise: STAN_FLAGS is the suffix under which its makefile keeps such a copy.
STAN_BUILD = {"CXXFLAGS_OPTIM": "-march=native", "STAN_NO_RANGE_CHECKS": True, "STAN_FLAGS": "_native_nochecks"}


def with_ppl(name, d, draws):
    import ppl

    with ppl.Model() as model:
        MODELS[name].declare(ppl, d)
    options = {"chains": CHAINS, "cores": CORES, "progress": False}
    if draws:
        options |= {"draws": draws, "check": False}
        ppl.infer(model, seed=SEED + 1, **options)  # the first call compiles
    return lambda: ppl.infer(model, seed=SEED, **options)


def with_nutpie(name, d, draws, **options):
    import nutpie

    compiled = nutpie.compile_pymc_model(in_pymc(name, d), jitter_rvs=set() if name in NUTS_STARTS else None)
    options |= {"chains": CHAINS, "cores": CORES, "seed": SEED, "save_warmup": False, "progress_bar": False}

    def run():
        posterior = nutpie.sample(compiled, draws=draws or DEFAULT_DRAWS, **options).posterior
        return {key: posterior[key].to_numpy() for key in MODELS[name].reported}

    return run


def with_numpyro(name, d, draws):
    """NumPyro's NUTS on PyMC's density. Its `MCMC` compiles in every run, so the bare kernel is compiled ahead."""
    import jax
    import numpyro
    from numpyro.infer.hmc import hmc

    numpyro.set_host_device_count(CHAINS)  # before anything starts JAX's backend
    from pymc.sampling.jax import get_jaxified_graph, get_jaxified_logp

    model, reported = in_pymc(name, d), MODELS[name].reported
    log_density, first = get_jaxified_logp(model), model.initial_point()
    named = {variable.name: variable for variable in model.unobserved_value_vars}
    report = get_jaxified_graph(model.value_vars, [named[key] for key in reported])
    begin, transition = hmc(lambda position: -log_density(position), algo="NUTS")

    def step(state, _):
        state = transition(state)
        return state, report(*state.z)

    def chain(key):
        state = begin([first[v.name] for v in model.value_vars], WARM_UP, trajectory_length=None, rng_key=key)
        return jax.lax.scan(step, state, length=WARM_UP + (draws or DEFAULT_DRAWS))[1]

    keys = jax.random.split(jax.random.key(SEED), CHAINS)
    compiled = jax.pmap(chain).lower(keys).compile()
    return lambda: {key: np.asarray(x)[:, WARM_UP:] for key, x in zip(reported, compiled(keys))}


def with_jags(name, d, draws, glm=False):
    """The chains take turns on one core, and the race credits JAGS with perfect use of the others."""
    import pyjags

    for module in ["basemod", "bugs"] + ["glm"] * glm:  # the last to be loaded gets the first pick of the nodes
        pyjags.load_module(module)
    used = set(re.findall(r"\b\w+\b(?!\()", BUGS[name]))
    data = {key: x for key, x in vars(d).items() if key in used}
    start = BUGS_STARTS[name](d) if name in BUGS_STARTS else None
    model = pyjags.Model(f"model {{{BUGS[name]}}}", data, start, CHAINS, adapt=0, progress_bar=False, seed=SEED)

    def run():
        model.update(WARM_UP)
        return {key: x.T for key, x in model.sample(draws or DEFAULT_DRAWS, MODELS[name].reported).items()}

    return run


def compiled_by_stan(program):
    """The executable is kept in the user's cache, under a hash of all that went into it."""
    import cmdstanpy

    digest = hashlib.sha256(f"{program}{STAN_BUILD}{cmdstanpy.cmdstan_path()}".encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    source = cache / "ppl-race" / f"model_{digest}.stan"
    if not source.exists():
        source.parent.mkdir(parents=True, exist_ok=True)
        source.write_text(program, "utf-8")
    return cmdstanpy.CmdStanModel(source, stanc_options={"O1": True}, cpp_options=dict(STAN_BUILD))


def with_stan(name, d, draws, metric="diag_e"):
    program = STAN_PROGRAMS[name].read_text("utf-8")
    model = compiled_by_stan(program)
    declared = re.findall(r"\w+", re.search(r"^data \{(.*?)^\}", program, re.MULTILINE | re.DOTALL)[1])
    data = {key: x for key, x in vars(d).items() if key in declared}
    options = {"chains": CHAINS, "parallel_chains": CORES, "seed": SEED, "metric": metric, "show_progress": False}

    def run():
        fit = model.sample(data, iter_sampling=draws or DEFAULT_DRAWS, inits=NUTS_STARTS.get(name), **options)
        return {
            key: fit.stan_variable(key).reshape(CHAINS, fit.num_draws_sampling, -1) for key in MODELS[name].reported
        }

    return run


class Engine(NamedTuple):
    set_up: Callable
    library: str
    label: str
    packages: list[str]
    models: Container[str]  # those that it can run


WITH_GRADIENT = MODELS.keys() - {"coal"}
PEERS = {
    "nutpie": Engine(with_nutpie, "nutpie", "nutpie", ["nutpie", "pymc"], WITH_GRADIENT),
    "nutpie-lowrank": Engine(
        partial(with_nutpie, adaptation="low_rank"), "nutpie", "nutpie, low rank", ["nutpie", "pymc"], WITH_GRADIENT
    ),
    "numpyro": Engine(with_numpyro, "NumPyro", "NumPyro", ["numpyro", "jax", "pymc"], WITH_GRADIENT),
    "jags": Engine(with_jags, "JAGS", "JAGS", ["pyjags"], BUGS),
    "jags-glm": Engine(partial(with_jags, glm=True), "JAGS", "JAGS, glm", ["pyjags"], BUGS),
    "stan": Engine(with_stan, "Stan", "Stan", ["cmdstanpy"], STAN_PROGRAMS),
    "stan-dense": Engine(partial(with_stan, metric="dense_e"), "Stan", "Stan, dense", ["cmdstanpy"], STAN_PROGRAMS),
}
ENGINES = {"ppl": Engine(with_ppl, "ppl", "ppl", [], MODELS)} | PEERS
