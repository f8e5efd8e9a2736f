"""Finite Markov chains and online filtering."""
