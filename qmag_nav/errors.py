"""The error and the warning that are meant for the user's eyes."""

import warnings


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that can be used, at a cost the user should know of."""


def warn(message: str, *, stacklevel: int = 2) -> None:
    """`stacklevel` counts from the caller, as that of `warnings.warn` does."""
    warnings.warn(message, InputWarning, stacklevel=stacklevel + 1)
