"""Chooses the samplers, runs them, and knows when to stop."""
