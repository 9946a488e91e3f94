"""The error that the command line shows as one line."""


class RunError(ValueError):
    """A setting, a file or an environment is at fault. The message names the cause."""
