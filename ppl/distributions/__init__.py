"""The distributions, each a log density and a support."""
