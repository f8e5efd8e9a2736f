"""The numerical core of importance sampling and sequential Monte Carlo, which knows nothing of models.

A target is a function from points, the columns of a (d, n) array, to their n log densities: -inf where the density is
zero, and never NaN. `modes` finds its mass, `adaptation` fits a `proposal` to it, `weights` judges the result, and
`tempering` reaches it in small steps when no one proposal will do.
"""
