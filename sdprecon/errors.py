"""The two kinds of failure that a user is told about without a traceback."""


class InputError(ValueError):
    """Bad input: the message names the file, the key and the cause. Exit status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. Exit status 1."""
