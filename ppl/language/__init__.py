"""What the user writes: models, variables and array expressions."""
