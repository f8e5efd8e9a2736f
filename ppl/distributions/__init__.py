"""The distributions, each a log density and a support."""

from ppl.distributions.base import Distribution
from ppl.distributions.bounded import Beta, Kumaraswamy, Triangular, TruncatedNormal, Uniform, VonMises
from ppl.distributions.continuous import Cauchy, Flat, Gumbel, Laplace, Logistic, Normal, StudentT
from ppl.distributions.discrete import (
    Bernoulli,
    BetaBinomial,
    Binomial,
    DiscreteUniform,
    Geometric,
    HyperGeometric,
    NegativeBinomial,
    Poisson,
)
from ppl.distributions.multivariate import MvNormal, MvStudentT
from ppl.distributions.positive import HalfCauchy, HalfFlat, HalfNormal, HalfStudentT, LogNormal, Pareto
from ppl.distributions.sequence import Markov
from ppl.distributions.simplex import Categorical, Dirichlet, Multinomial
from ppl.distributions.waiting import ChiSquared, Exponential, Gamma, InverseGamma, Wald, Weibull

__all__ = [
    "Bernoulli", "Beta", "BetaBinomial", "Binomial", "Categorical", "Cauchy", "ChiSquared", "Dirichlet",
    "DiscreteUniform", "Distribution", "Exponential", "Flat", "Gamma", "Geometric", "Gumbel", "HalfCauchy", "HalfFlat",
    "HalfNormal", "HalfStudentT", "HyperGeometric", "InverseGamma", "Kumaraswamy", "Laplace", "LogNormal", "Logistic",
    "Markov", "Multinomial", "MvNormal", "MvStudentT", "NegativeBinomial", "Normal", "Pareto", "Poisson", "StudentT",
    "Triangular", "TruncatedNormal", "Uniform", "VonMises", "Wald", "Weibull",
]  # fmt: skip
