"""Choose the rewrites and the samplers for a model."""
