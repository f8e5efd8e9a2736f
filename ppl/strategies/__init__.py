"""The samplers, one a file or folder. Each bids for blocks of variables, and imports no other."""
