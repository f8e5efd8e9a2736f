"""Exact rewrites of factors: conditionals, marginals and changes of variable."""
