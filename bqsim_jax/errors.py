"""The package's own error and warning."""


class InputError(ValueError):
    """Data, an argument or a file that cannot be used. The message names the cause and the cure."""


class FitWarning(UserWarning):
    """An answer that needs care. The message says why, and what to do."""
