"""What the user gets: plans, draws, diagnostics, files and pictures."""
