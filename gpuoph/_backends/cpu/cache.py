"""Machine code kept on disk, so that Numba is imported and run once for each loop, not once for each process."""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

_DIGEST_SIZE = 32


def _candidates() -> list[Path]:
    """The home and the temporary folder may themselves be reached by links, as they are on many systems."""
    if chosen := os.environ.get("GPUOPH_CACHE_DIR"):
        return [Path(chosen).absolute()]
    folders = [Path(os.environ.get("XDG_CACHE_HOME") or Path(os.path.realpath(os.path.expanduser("~")), ".cache"))]
    folders[0] = folders[0].absolute() / "gpuoph"
    with contextlib.suppress(OSError, AttributeError):  # no temporary folder, or no user ids
        folders.append(Path(tempfile.gettempdir()).resolve() / f"gpuoph-{os.getuid()}")
    return folders


def _why_unsafe(path: Path) -> str | None:
    """What is stored here gets executed, so nobody else may be able to change it, or the way to it."""
    if not hasattr(os, "getuid"):
        return None
    for depth, step in enumerate([path, *path.parents]):
        try:
            status = step.lstat()
        except OSError:
            continue
        if stat.S_ISLNK(status.st_mode):
            return f"{step} is a symbolic link"
        is_shared_safely = depth > 2 and status.st_mode & stat.S_ISVTX  # as in /tmp, where others cannot rename ours
        is_open = status.st_mode & 0o022 and not is_shared_safely and not stat.S_ISCHR(status.st_mode)
        if is_open or status.st_uid not in (0, os.getuid()):
            return f"others may write {step}"
    return None


@functools.cache
def _warn_of_unsafe_folder(cause: str) -> None:
    message = f"compiled code is not kept, because {cause}; set GPUOPH_CACHE_DIR to a folder that only you can write"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@functools.cache
def _source_digest() -> str:
    package = Path(__file__).parent
    constants = [package.parents[1] / "_core" / f"{name}.py" for name in ("plans", "seeds", "scheme", "text_rules")]
    constants += [package.parent / "contract.py", package / "loop_arguments.py"]
    sources = [package / "compiler.py", package / "translation.py", *sorted(package.glob("loops/*.py")), *constants]
    text = b"".join(path.read_bytes() for path in sources if path.exists())
    return hashlib.sha256(text + platform.machine().encode()).hexdigest()[:16]


def _paths(key: str) -> list[Path]:
    """Only those that are safe to use."""
    name = hashlib.sha256(key.encode()).hexdigest()[:32]
    causes = {path: _why_unsafe(path) for path in (folder / _source_digest() / name for folder in _candidates())}
    if all(causes.values()):
        _warn_of_unsafe_folder(next(iter(causes.values())))
    return [path for path, cause in causes.items() if not cause]


def is_warm() -> bool:
    return any(os.path.isdir(path.parent) for path in _paths(""))


def read(key: str) -> bytes | None:
    for path in _paths(key):
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            digest, code = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def _make_folder_of(path: Path) -> None:
    for folder in reversed(path.parents):
        if not folder.exists():
            folder.mkdir(0o700, exist_ok=True)


@contextlib.contextmanager
def turn_for(key: str) -> Iterator[None]:
    """Waits while another process compiles the same loop, where locks can be had."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError, IndexError):
            import fcntl

            _make_folder_of(path := _paths(key)[0].with_suffix(".lock"))
            fcntl.flock(stack.enter_context(path.open("wb")), fcntl.LOCK_EX)
            stack.callback(path.unlink, missing_ok=True)
        yield


def write(key: str, code: bytes) -> None:
    """With nowhere to write, the next process compiles again."""
    for path in _paths(key):
        with contextlib.suppress(OSError):
            _make_folder_of(path)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(hashlib.sha256(code).digest() + code)
            os.replace(file.name, path)
            return
