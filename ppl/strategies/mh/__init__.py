"""Metropolis-Hastings."""
