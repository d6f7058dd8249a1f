"""The one family of exceptions that cupyrecon raises."""


class CupyreconError(Exception):
    """Base of every error that cupyrecon raises on purpose."""


class InputError(CupyreconError, ValueError):
    """The data, a file or an option cannot be used. The command exits with 2."""


class BackendError(InputError):
    """The backend that was named cannot run here."""


class TooLargeError(InputError):
    """The job needs more memory than there is."""


class RunError(CupyreconError, RuntimeError):
    """A run failed after it began. The command exits with 1."""
