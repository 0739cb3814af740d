"""The errors and warnings a user is meant to read."""


class GpepDaskError(Exception):
    """A failure with a message for the user: the command prints it without a traceback."""


class InputError(GpepDaskError, ValueError):
    """A file, setting or argument cannot be used. The message names it, the cause and the remedy."""


class StoreError(InputError):
    """The output store is not ours, was made from something else, or is in use."""


class ClusterError(GpepDaskError, RuntimeError):
    """Workers could not be started or reached."""


class InputWarning(UserWarning):
    """Input was usable, but part of it was dropped, repaired or assumed."""
