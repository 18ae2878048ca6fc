"""A first command on a modest text file ends before its loops could be compiled, so another process compiles them."""

import contextlib
import subprocess
import sys
import time

from gpuoph._backends import patience, registry

_MODEST_BYTES = range(2_000_000, 24_000_000)  # NumPy alone is quick enough for fewer, and too slow for more
_NUMPY_NS = 8_000_000_000  # about what compiling takes; a job that proves longer compiles for itself after all
_MOST_SECONDS = 60  # that the other process is trusted to be at work
_MARK = "warming"


def spare_the_wait(n_bytes: int) -> None:
    """Only the first call for an installation and a cache starts anything."""
    if n_bytes not in _MODEST_BYTES or not sys.executable:
        return
    from gpuoph._backends.cpu import cache

    if (started := cache.read(_MARK)) is None:
        cache.write(_MARK, b"%d" % time.time())
        if cache.read(_MARK) and not registry.why_missing("cpu"):
            quiet = subprocess.DEVNULL
            with contextlib.suppress(OSError):  # -P, so that nothing is imported from the folder of the user's data
                command = [sys.executable, "-P", "-m", __name__]
                subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    if started is None or time.time() - int(started) < _MOST_SECONDS:
        patience.put_off_compiling(_NUMPY_NS)


def is_done() -> bool:
    from gpuoph._backends.cpu import cache

    return cache.read(_MARK) == b"0"


def _compile() -> None:
    from gpuoph._api.search import deduplicate
    from gpuoph._backends.cpu import cache, joins

    deduplicate(["a text"] * (joins.FEW_PLACES + 1), backend="cpu")  # a smaller group would skip a loop
    cache.write(_MARK, b"0")


if __name__ == "__main__":
    _compile()
