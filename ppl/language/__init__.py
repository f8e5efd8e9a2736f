"""What the user writes: models, variables and array expressions."""

from ppl.language import indexing, operators  # noqa: F401  # they give a tensor's operators their meaning
