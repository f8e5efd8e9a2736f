"""Exact rewrites of factors: conditionals, collapses, changes of variable and sufficient statistics."""
