"""Markov transitions as traced kernels, which know a target only through a callback that emits its log density.

Each runs one chain, in code that is not laned. All that a chain has learnt lives in its workspace, so the objects here
are shared between chains, and a copy of the workspace is a checkpoint.
"""
