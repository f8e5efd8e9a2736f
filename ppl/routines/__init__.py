"""Algorithms on whole arrays. Each file holds one: its NumPy reference, native code, pullback and price."""
