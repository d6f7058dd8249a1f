"""The one family of exceptions that cupyrecon raises."""


class CupyreconError(Exception):
    """The base of every error that cupyrecon raises on purpose.

    >>> import cupyrecon as cr
    >>> issubclass(cr.InputError, cr.CupyreconError), issubclass(cr.RunError, cr.CupyreconError)
    (True, True)
    """


class InputError(CupyreconError, ValueError):
    """The data, a file or an option cannot be used. It is a ValueError. The command exits with 2.

    >>> import cupyrecon as cr
    >>> try:
    ...     cr.KtSLR(iterations=0)
    ... except cr.InputError as error:
    ...     print(error)
    iterations must be a whole number, at least 1, not 0
    """


class BackendError(InputError):
    """The backend that was named cannot run here."""


class TooLargeError(InputError):
    """The job needs more memory than there is."""


class RunError(CupyreconError, RuntimeError):
    """A run failed after it began, as when the solver diverges or the disk fills up. It is a
    RuntimeError. The command exits with 1.

    >>> import cupyrecon as cr
    >>> issubclass(cr.RunError, RuntimeError)
    True
    """
