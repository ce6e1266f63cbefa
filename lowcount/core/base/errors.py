"""The expected failures. Each message names the file, the cause and the way out."""


class LowcountError(Exception):
    """Base of the failures that lowcount expects and explains."""


class InputError(LowcountError, ValueError):
    """A file, an array, an option or a destination cannot be used. Retrying does not help."""


class ProcessingError(LowcountError, RuntimeError):
    """The work failed part of the way. What was finished is kept for the next run."""


class ServerLost(ProcessingError):
    """Prefect's server does not answer. A survey stops, since every observation would fail."""
