"""Ordinary differential equations, written on the public names of `ppl`; but `breaks` reads an expression."""

from ppl.ode.equation import DifferentialEquation

__all__ = ["DifferentialEquation"]
