"""The errors and warnings that ppl raises on purpose."""


class Error(Exception):
    """A mistake in a model, its data or a call. The message names the variable, the value and the remedy."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior. The message says what failed and what to try."""


class Declined(Exception):
    """A derivation or a method does not apply. The message is the reason, worded for the plan."""
