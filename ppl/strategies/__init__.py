"""The samplers, one a file. Each bids for blocks of variables."""
