"""The peers in the race, each given the models in the form that suits it.

A set-up takes a model's name, its data and the draws for each chain (None for the default). It compiles, and returns a
function that warms up, samples, and gives the reported variables shaped (chain, draw, ...).
"""

import re
from functools import partial

import numpy as np
from published import MODELS, catchability, components

CHAINS, CORES, WARM_UP, SEED = 4, 2, 1000, 1

# Effects with few data to each. Those of `rats` and `radon_all` have enough to stay centred.
NON_CENTRED = {"eight_schools": "theta", "radon": "a", "seeds": "b", "capture": "effect"}
NO_GRADIENT = {"coal"}


class NonCentring:
    """PyMC, but that one normal variable is declared as a standard one, shifted and scaled."""

    def __init__(self, pm, name):
        self.pm, self.name = pm, name

    def __getattr__(self, name):
        return getattr(self.pm, name)

    def Normal(self, name, *parameters, **options):
        if name != self.name:
            return self.pm.Normal(name, *parameters, **options)
        location, scale = parameters
        return self.pm.Deterministic(name, location + scale * self.pm.Normal(f"{name}_standard", **options))


def summed_mixture(p, d):
    mu, sigma, w = components(p, initval=np.array([-2.0, 2.0]))
    p.NormalMixture("y", p.math.stack([1 - w, w]), mu, sigma, observed=d.y)


def summed_capture(p, d):
    p.ZeroInflatedBinomial("seen", p.Beta("omega", 1, 1), d.T, catchability(p, d), observed=d.y)


def in_pymc(name, d):
    import pymc as pm

    declare = {"mixture": summed_mixture, "capture": summed_capture}.get(name, MODELS[name].declare)
    with pm.Model() as model:
        declare(NonCentring(pm, NON_CENTRED.get(name)), d)
    return model


def with_nutpie(name, d, draws, **options):
    import nutpie

    compiled = nutpie.compile_pymc_model(in_pymc(name, d))
    options |= {"chains": CHAINS, "cores": CORES, "seed": SEED, "save_warmup": False, "progress_bar": False}

    def run():
        posterior = nutpie.sample(compiled, draws=draws or 1000, **options).posterior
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
        return jax.lax.scan(step, state, length=WARM_UP + (draws or 1000))[1]

    keys = jax.random.split(jax.random.key(SEED), CHAINS)
    compiled = jax.pmap(chain).lower(keys).compile()
    return lambda: {key: np.asarray(x)[:, WARM_UP:] for key, x in zip(reported, compiled(keys))}


# BUGS gives a normal or a t its precision. Diamonds' t prior is a scale mixture, so that the glm module can block it.
BUGS = {
    "eight_schools": """
        for (j in 1:J) { y[j] ~ dnorm(theta[j], 1 / sigma[j]^2); theta[j] ~ dnorm(mu, between) }
        mu ~ dnorm(0, 0.04); tau ~ dt(0, 0.04, 1) T(0,); between <- 1 / tau^2""",
    "kidiq": """
        for (i in 1:N) { kid_score[i] ~ dnorm(inprod(design[i,], beta), within) }
        for (k in 1:4) { beta[k] ~ dnorm(0, 1e-10) }
        sigma ~ dt(0, 0.16, 1) T(0,); within <- 1 / sigma^2""",
    "diamonds": """
        for (i in 1:N) { Y[i] ~ dnorm(Intercept + fitted[i], within) }
        for (k in 1:24) { b[k] ~ dnorm(0, 1) }
        fitted <- design %*% b; Intercept ~ dnorm(8, 0.01 * mixing); mixing ~ dgamma(1.5, 1.5)
        sigma ~ dt(0, 0.01, 3) T(0,); within <- 1 / sigma^2""",
    "radon": """
        for (i in 1:N) { log_radon[i] ~ dnorm(a[county_idx[i]] + inprod(design[i,], b), within) }
        for (j in 1:J) { a[j] ~ dnorm(mu_a, between) }
        b[1] ~ dnorm(0, 0.01); b[2] ~ dnorm(0, 0.01); mu_a ~ dnorm(0, 0.01)
        sigma_a ~ dnorm(0, 1) T(0,); between <- 1 / sigma_a^2
        sigma_y ~ dnorm(0, 1) T(0,); within <- 1 / sigma_y^2""",
    "radon_all": """
        for (i in 1:N) { log_radon[i] ~ dnorm(a[county_idx[i]] + b[county_idx[i]] * floor_measure[i], within) }
        for (j in 1:J) { a[j] ~ dnorm(mu_a, between_a); b[j] ~ dnorm(mu_b, between_b) }
        mu_a ~ dnorm(0, 0.01); sigma_a ~ dnorm(0, 1) T(0,); between_a <- 1 / sigma_a^2
        mu_b ~ dnorm(0, 0.01); sigma_b ~ dnorm(0, 1) T(0,); between_b <- 1 / sigma_b^2
        sigma_y ~ dnorm(0, 1) T(0,); within <- 1 / sigma_y^2""",
    "rats": """
        for (i in 1:Npts) { y[i] ~ dnorm(a[rat[i]] + b[rat[i]] * age[i], tau_y) }
        for (j in 1:N) { a[j] ~ dnorm(mu_a, tau_a); b[j] ~ dnorm(mu_b, tau_b) }
        mu_a ~ dnorm(0, 1e-6); tau_a ~ dgamma(1e-3, 1e-3)
        mu_b ~ dnorm(0, 1e-6); tau_b ~ dgamma(1e-3, 1e-3); tau_y ~ dgamma(1e-3, 1e-3)""",
    "pumps": """
        for (i in 1:length(hours)) { failures[i] ~ dpois(theta[i] * hours[i]); theta[i] ~ dgamma(alpha, beta) }
        alpha ~ dexp(1); beta ~ dgamma(0.1, 1)""",
    "seeds": """
        for (i in 1:I) { n[i] ~ dbin(ilogit(inprod(design[i,], alpha) + b[i]), N[i]); b[i] ~ dnorm(0, between) }
        for (k in 1:4) { alpha[k] ~ dnorm(0, 0.01) }
        sigma ~ dnorm(0, 1) T(0,); between <- 1 / sigma^2""",
    "wells": """
        for (i in 1:N) { switched[i] ~ dbern(ilogit(score[i])) }
        for (k in 1:4) { beta[k] ~ dnorm(0, 0.01) }
        score <- design %*% beta""",
    "dugongs": """
        for (i in 1:N) { Y[i] ~ dnorm(alpha - beta * pow(gamma, x[i]), tau) }
        alpha ~ dnorm(0, 0.01); beta ~ dnorm(0, 0.01); gamma ~ dunif(0.5, 0.97); tau ~ dgamma(1e-3, 1e-3)""",
    "lsat": """
        for (i in 1:N) {
            for (k in 1:5) { right[i, k] ~ dbern(ilogit(beta * theta[i] - alpha[k])) }
            theta[i] ~ dnorm(0, 1)
        }
        for (k in 1:5) { alpha[k] ~ dnorm(0, 1e-4) }
        beta ~ dnorm(0, 1e-4) T(0,)""",
    "coal": """
        for (i in 1:length(years)) { disasters[i] ~ dpois(ifelse(years[i] <= year, early, late)) }
        last ~ dcat(rep(1, length(years))); year <- years[last]; early ~ dexp(1); late ~ dexp(1)""",
    "mixture": """
        for (i in 1:N) { y[i] ~ dnorm(mu[1 + z[i]], within[1 + z[i]]); z[i] ~ dbern(w) }
        for (k in 1:2) { mu[k] ~ dnorm(0, 0.25); sigma[k] ~ dnorm(0, 0.25) T(0,); within[k] <- 1 / sigma[k]^2 }
        w ~ dbeta(5, 5); rising <- mu[1] < mu[2]; w_low <- ifelse(rising, 1 - w, w)
        mu_low <- min(mu); sigma_low <- sigma[2 - rising]; mu_high <- max(mu); sigma_high <- sigma[1 + rising]""",
    "capture": """
        for (i in 1:M) {
            y[i] ~ dbin(present[i] * ilogit(effect[i]), 5); present[i] ~ dbern(omega); effect[i] ~ dnorm(mu, between)
        }
        omega ~ dbeta(1, 1); mu ~ dnorm(-1, 1); sigma ~ dnorm(0, 1) T(0,); between <- 1 / sigma^2""",
}
STARTS = {
    "lsat": lambda d: {"beta": 1.0},
    "coal": lambda d: {"last": 40},
    "mixture": lambda d: {"mu": np.array([-2.0, 2.0])},
    "capture": lambda d: {"present": np.ones(d.M)},
}


def with_jags(name, d, draws, glm=False):
    """The chains take turns on one core, and the race credits JAGS with perfect use of the others."""
    import pyjags

    for module in ["basemod", "bugs"] + ["glm"] * glm:  # the last to be loaded gets the first pick of the nodes
        pyjags.load_module(module)
    used = set(re.findall(r"\b\w+\b(?!\()", BUGS[name]))
    data, start = {key: x for key, x in vars(d).items() if key in used}, STARTS[name](d) if name in STARTS else None
    model = pyjags.Model(f"model {{{BUGS[name]}}}", data, start, CHAINS, adapt=0, progress_bar=False, seed=SEED)

    def run():
        model.update(WARM_UP)
        return {key: x.T for key, x in model.sample(draws or 1000, MODELS[name].reported).items()}

    return run


# Each set-up, with the packages that it needs.
PEERS = {
    "nutpie": (with_nutpie, ["nutpie", "pymc"]),
    "nutpie-lowrank": (partial(with_nutpie, adaptation="low_rank"), ["nutpie", "pymc"]),
    "numpyro": (with_numpyro, ["numpyro", "jax", "pymc"]),
    "jags": (with_jags, ["pyjags"]),
    "jags-glm": (partial(with_jags, glm=True), ["pyjags"]),
}
