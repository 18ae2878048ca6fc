"""The exceptions of our own. Bad arguments raise the built-in ValueError and TypeError."""

import re
import sys
import warnings

from gpuoph._base.pickling import public

_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160))}


@public
class BackendError(RuntimeError):
    """A back end cannot run here, or failed its check against NumPy."""


@public
class FormatError(ValueError):
    """A file cannot be read as what it should be."""


@public
class DataWarning(UserWarning):
    """Something about the data makes a result suspect, or had to be guessed. The message says what to do about it."""


def warn_of_data(message: str) -> None:
    """Blamed on the caller's line, so that Python shows it once for each place in their code and not once in all."""
    frame, level = sys._getframe(), 1  # noqa: SLF001 - the documented way, and inspect is slow to import
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "gpuoph":
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(without_secrets(message)), DataWarning, stacklevel=level)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")


def without_secrets(text: str) -> str:
    """Without the user, the password and the query of any URL, which is where credentials go."""
    text = re.sub(r"(?<=://)(?:[^/\s:@]*:[^\s@]*@)?(?:[^/\s]*@)?", _unless_a_port, text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=(?:[^\s'\"]*[^\s'\":,;)])?", r"\1", text)


def _unless_a_port(match: re.Match[str]) -> str:
    """A password may hold a slash, but in host:80/data@main there is none."""
    return match[0] if re.match(r"[^:]*:\d+/", match[0]) else ""


def printable(text: str) -> str:
    """With control characters spelled out, so that a user's text cannot steer a terminal."""
    return text.translate(_CONTROLS)
