"""The continuous distributions of `scipy.stats` whose quantile is elementary, each typed as a bare density.

`m` is a namespace such as `ppl.math`. A density need not be normalised.
"""

from math import pi

from scipy import stats


def _bell(z, m):
    return m.exp(-(z**2) / 2)


def _above(z, m):
    return (1 - m.erf(z / 2**0.5)) / 2


def _kappa4(x, m, h=0.3, k=0.2):
    return (1 - k * x) ** (1 / k - 1) * (1 - h * (1 - k * x) ** (1 / k)) ** (1 / h - 1)


def _crystal_ball(x, m, beta=2.0, n=3.0):
    tail = (n / beta) ** n * m.exp(-(beta**2) / 2) * (n / beta - beta - x) ** -n
    return m.switch(x > -beta, _bell(x, m), tail)


_TYPED = {
    "alpha": (lambda x, m: _bell(3.5 - 1 / x, m) / x**2, 3.5),
    "anglit": (lambda x, m: m.cos(2 * x),),
    "arcsine": (lambda x, m: 1 / (pi * m.sqrt(x * (1 - x))),),
    "bradford": (lambda x, m: 1 / (1 + 0.3 * x), 0.3),
    "burr": (lambda x, m: x**-11.5 / (1 + x**-10.5) ** 5.3, 10.5, 4.3),
    "burr12": (lambda x, m: x**9 / (1 + x**10) ** 5, 10, 4),
    "cauchy": (lambda x, m: 1 / (pi * (1 + x**2)),),
    "crystalball": (_crystal_ball, 2.0, 3.0),
    "dweibull": (lambda x, m: m.abs(x) ** 1.07 * m.exp(-(m.abs(x) ** 2.07)), 2.07),
    "expon": (lambda x, m: m.exp(-x),),
    "exponpow": (lambda x, m: x**1.7 * m.exp(1 + x**2.7 - m.exp(x**2.7)), 2.7),
    "exponweib": (lambda x, m: (-m.expm1(-(x**1.95))) ** 1.9 * m.exp(-(x**1.95)) * x**0.95, 2.9, 1.95),
    "fatiguelife": (lambda x, m: (x + 1) / m.sqrt(x**3) * m.exp(-((x - 1) ** 2) / (2 * x * 1.3**2)), 1.3),
    "fisk": (lambda x, m: x**2.1 / (1 + x**3.1) ** 2, 3.1),
    "foldcauchy": (lambda x, m: 1 / (1 + (x - 4.7) ** 2) + 1 / (1 + (x + 4.7) ** 2), 4.7),
    "genextreme": (lambda x, m: m.exp(-((1 + 0.1 * x) ** -10)) * (1 + 0.1 * x) ** -11, -0.1),
    "genhalflogistic": (lambda x, m: (1 - 0.77 * x) ** (1 / 0.77 - 1) / (1 + (1 - 0.77 * x) ** (1 / 0.77)) ** 2, 0.77),
    "genlogistic": (lambda x, m: m.exp(-x) / (1 + m.exp(-x)) ** 1.41, 0.41),
    "genpareto": (lambda x, m: (1 + 0.1 * x) ** (-1 - 1 / 0.1), 0.1),
    "gibrat": (lambda x, m: _bell(m.log(x), m) / x,),
    "gompertz": (lambda x, m: m.exp(x) * m.exp(-0.95 * m.expm1(x)), 0.95),
    "gumbel_l": (lambda x, m: m.exp(x - m.exp(x)),),
    "gumbel_r": (lambda x, m: m.exp(-(x + m.exp(-x))),),
    "halfcauchy": (lambda x, m: 2 / (pi * (1 + x**2)),),
    "halflogistic": (lambda x, m: 2 * m.exp(-x) / (1 + m.exp(-x)) ** 2,),
    "halfnorm": (_bell,),
    "hypsecant": (lambda x, m: 2 / (m.exp(x) + m.exp(-x)),),
    "invweibull": (lambda x, m: x**-11.58 * m.exp(-(x**-10.58)), 10.58),
    "johnsonsb": (lambda x, m: _bell(4.3 + 3.2 * m.log(x / (1 - x)), m) / (x * (1 - x)), 4.3, 3.2),
    "johnsonsu": (lambda x, m: _bell(2.5 + 2.2 * m.log(x + m.sqrt(x**2 + 1)), m) / m.sqrt(x**2 + 1), 2.5, 2.2),
    "kappa3": (lambda x, m: (1.7 + x**1.7) ** (-2.7 / 1.7), 1.7),
    "kappa4": (_kappa4, 0.3, 0.2),
    "laplace": (lambda x, m: m.exp(-m.abs(x)) / 2,),
    "laplace_asymmetric": (lambda x, m: m.switch(x >= 0, m.exp(-2 * x), m.exp(x / 2)), 2),
    "levy": (lambda x, m: m.exp(-1 / (2 * x)) / m.sqrt(2 * pi * x**3),),
    "levy_l": (lambda x, m: m.exp(-1 / (2 * m.abs(x))) / (m.abs(x) * m.sqrt(2 * pi * m.abs(x))),),
    "logistic": (lambda x, m: m.sigmoid(x) * m.sigmoid(-x),),
    "loglaplace": (lambda x, m: m.switch(x < 1, x**2.25, x**-4.25), 3.25),
    "lognorm": (lambda x, m: m.exp(-(m.log(x) ** 2) / (2 * 0.95**2)) / x, 0.95),
    "loguniform": (lambda x, m: 1 / x, 0.01, 1.25),
    "lomax": (lambda x, m: 1.88 / (1 + x) ** 2.88, 1.88),
    "mielke": (lambda x, m: x**9.4 / (1 + x**4.6) ** (1 + 10.4 / 4.6), 10.4, 4.6),
    "moyal": (lambda x, m: m.exp(-(x + m.exp(-x)) / 2),),
    "norm": (lambda x, m: _bell(x, m) / (2 * pi) ** 0.5,),
    "pareto": (lambda x, m: 2.62 / x**3.62, 2.62),
    "powerlaw": (lambda x, m: x**0.66, 1.66),
    "powerlognorm": (lambda x, m: _bell(m.log(x) / 0.45, m) * _above(m.log(x) / 0.45, m) ** 1.14 / x, 2.14, 0.45),
    "powernorm": (lambda x, m: _bell(x, m) * _above(x, m) ** 3.45, 4.45),
    "rayleigh": (lambda x, m: x * _bell(x, m),),
    "skewcauchy": (lambda x, m: 1 / (1 + x**2 / m.switch(x < 0, 0.5, 1.5) ** 2), 0.5),
    "trapezoid": (lambda x, m: m.minimum(m.minimum(x / 0.2, 1), (1 - x) / 0.3), 0.2, 0.7),
    "triang": (lambda x, m: m.switch(x < 0.16, x / 0.16, (1 - x) / 0.84), 0.16),
    "truncexpon": (lambda x, m: m.exp(-x), 4.7),
    "truncnorm": (_bell, 0.1, 2),
    "truncpareto": (lambda x, m: x**-2.8, 1.8, 5.3),
    "truncweibull_min": (lambda x, m: x**1.5 * m.exp(-(x**2.5)), 2.5, 0.25, 1.75),
    "uniform": (lambda x, m: 1 + 0 * x,),
    "weibull_max": (lambda x, m: (-x) ** 1.87 * m.exp(-((-x) ** 2.87)), 2.87),
    "weibull_min": (lambda x, m: x**0.79 * m.exp(-(x**1.79)), 1.79),
    "wrapcauchy": (lambda x, m: 1 / (1 + 0.3**2 - 2 * 0.3 * m.cos(x)), 0.3),
}


def _row(name, pdf, *shapes):
    frozen = getattr(stats, name)(*shapes)
    lower, upper = map(float, frozen.support())
    return pdf, lower, upper, frozen


# name: (pdf(x, m), lower, upper, the frozen SciPy distribution)
DENSITIES = {name: _row(name, *typed) for name, typed in _TYPED.items()}
NO_FORMULA = {"fatiguelife", "foldcauchy"}
