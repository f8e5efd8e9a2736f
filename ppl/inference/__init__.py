"""Run a plan, and know when to stop."""
