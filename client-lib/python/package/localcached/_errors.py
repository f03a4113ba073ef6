"""What can go wrong. A miss is not an error."""


class Error(Exception):
    """The base of the cache's exceptions."""

    may_have_applied: bool = False
    """Whether the request may have been carried out, or may yet be. It is never repeated."""


class UnavailableError(Error, ConnectionError):
    """No daemon is running, or it went away. The same client works again once one is back."""


class TimedOutError(Error, TimeoutError):
    """The daemon did not answer in time, or another caller's load took too long."""


class UnauthorizedError(Error, PermissionError):
    """This user may not do that, or the socket cannot be trusted."""


class InvalidInputError(Error, ValueError):
    """An argument is wrong."""


class InvalidKeyError(Error, ValueError):
    """The key breaks the daemon's key rule."""


class TooLargeError(Error):
    """The key, the value or the request is too long."""


class NoRoomError(Error):
    """The value would fit in the cache, but not now."""


class NotANumberError(Error, ValueError):
    """The value to increment is not an integer, or the sum would overflow."""


class UnsupportedFormatError(Error):
    """The value has a format that this package does not know."""


class WrongTypeError(Error):
    """The key holds a hash, a list, a set or a sorted set."""


class LimitError(Error):
    """One of the daemon's limits has been reached."""


class SerializationError(Error, ValueError):
    """A value could not be encoded or decoded."""


class InternalError(Error):
    """The daemon or the operating system failed in some other way."""
