"""Changes that make sources cheaper and keep their values. `optimise.py` lists them in order."""
