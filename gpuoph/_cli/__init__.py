"""The `gpuoph` command. Nothing heavy is imported until a command runs, so that --help is quick."""

import io
import os
import signal
import sys
from types import FrameType

from gpuoph._base.errors import BackendError, InputError, InputTypeError, printable, without_secrets

_NOT_OUR_BUGS = InputError, InputTypeError, BackendError, OSError, MemoryError, ImportError


def _shown(text: str) -> str:
    return printable(without_secrets(text))


def _traceback(error: Exception) -> list[str]:
    import traceback

    return "".join(traceback.format_exception(error)).splitlines()


def _stop(number: int, frame: FrameType | None) -> None:
    sys.exit(128 + number)  # which unwinds, and so removes unfinished outputs


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"out of memory ({error})" if isinstance(error, MemoryError) else str(error)


def _keep_freed_memory() -> None:
    """Or glibc would get each batch's memory from the system anew, a page at a time."""
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(-3, 1 << 24)  # M_MMAP_THRESHOLD
            mallopt(-1, 1 << 26)  # M_TRIM_THRESHOLD


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # we do no linear algebra, and idle BLAS threads spin
    _keep_freed_memory()
    import click

    from gpuoph._cli.app import app

    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _stop)
    try:
        app.main(prog_name="gpuoph", standalone_mode=False)
    except click.ClickException as error:
        error.show(said := io.StringIO())
        sys.stderr.write(without_secrets(said.getvalue()))
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        sys.exit(128 + signal.SIGINT)
    except Exception as error:
        if "--debug" in sys.argv:
            sys.stderr.write("".join(f"{_shown(line)}\n" for line in _traceback(error)))
        if isinstance(error, _NOT_OUR_BUGS):
            sys.exit(f"gpuoph: error: {_shown(_cause(error))}")
        summary = f"{type(error).__name__}: {str(error).strip().partition(os.linesep)[0]}"
        sys.exit(f"gpuoph: internal error: {_shown(summary)}. This is a bug in gpuoph; --debug gives the traceback")
