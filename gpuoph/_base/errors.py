"""The exceptions of our own. Bad arguments raise the built-in ValueError and TypeError."""

from gpuoph._base.pickling import public

_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160))}


@public
class BackendError(RuntimeError):
    """A back end cannot run here, or failed its check against NumPy."""


@public
class FormatError(ValueError):
    """A file cannot be read as what it should be."""


def printable(text: str) -> str:
    """With control characters spelled out, so that a user's text cannot steer a terminal."""
    return text.translate(_CONTROLS)
