"""The package's errors. Each message says what is wrong, the value seen, and what to do."""


class AECError(Exception):
    """Base of every error that this package raises on purpose.

    Attributes
    ----------
    code : str
        Tells apart causes of one class where a program must, since messages may be reworded.
        Usually empty.
    """

    def __init__(self, *args: object, code: str = "") -> None:
        super().__init__(*args)
        self.code = code


class InputError(AECError, ValueError):
    """An argument or a signal that cannot be used."""


class FileError(AECError):
    """A file that cannot be read or written."""


class PathMismatchError(AECError):
    """A calibration applied to a signal path other than the one that measured it."""


class AECWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""


class CancelledError(AECError):
    """The user stopped a measurement before its end."""

    def __init__(self, message: str = "The measurement was cancelled.") -> None:
        super().__init__(message)
