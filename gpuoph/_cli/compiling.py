"""Numba compiles on one core. So while a first search compiles its reading, a child compiles its comparing."""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterator

from gpuoph._backends.cpu import cache
from gpuoph._base import threads

_DONE = "the search is compiled"


@contextlib.contextmanager
def search_in_child() -> Iterator[None]:
    """The child ends with the block, or with this process however that ends."""
    if threads.count() < 2 or not sys.executable or cache.read(_DONE) is not None:
        yield
        return
    command = [sys.executable, "-P", "-m", __name__]  # -P, so that nothing is imported from the folder of the data
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as child:
        try:
            yield
        finally:
            child.kill()


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def _compile() -> None:
    import numpy as np

    from gpuoph._api.search import deduplicate
    from gpuoph._base.strings import from_tokens
    from gpuoph._core.sets import Sets
    from gpuoph._hashing.shingling import symbol_digests

    threading.Thread(target=_end_with_parent, daemon=True).start()
    symbol_digests(from_tokens(["a text"]), "cpu")
    deduplicate(Sets([0, 1, 2], np.ones(2, np.uint64)), backend="cpu")
    cache.write(_DONE, b"")


if __name__ == "__main__":
    _compile()
