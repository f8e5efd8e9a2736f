"""A density of one dimension: where its mass lies, its integral and its quantile."""
