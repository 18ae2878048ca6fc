"""The exceptions of our own. Bad arguments raise the built-in ValueError and TypeError."""


class BackendError(RuntimeError):
    """A back end cannot run here, or failed its check against NumPy."""


class FormatError(ValueError):
    """A file cannot be read as what it should be."""
