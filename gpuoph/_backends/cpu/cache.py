"""Machine code kept on disk, so that Numba is imported and run once for each loop, not once for each process."""

import contextlib
import functools
import hashlib
import os
import platform
import tempfile
from pathlib import Path

_DIGEST_SIZE = 32


def _candidates() -> list[Path]:
    if chosen := os.environ.get("GPUOPH_CACHE_DIR"):
        return [Path(chosen)]
    folders = [Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gpuoph")]
    with contextlib.suppress(OSError, AttributeError):  # no temporary folder, or no user ids
        folders.append(Path(tempfile.gettempdir(), f"gpuoph-{os.getuid()}"))
    return folders


def _is_private(folder: Path) -> bool:
    """What is stored here gets executed, so nobody else may be able to write it."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022)


@functools.cache
def _source_digest() -> str:
    package = Path(__file__).parent
    constants = [package.parents[1] / name for name in ("_plans.py", "_seeding.py", "_scheme.py", "_text_rule.py")]
    constants += [package.parent / "contract.py", package / "loop_constants.py"]
    sources = [package / "compiler.py", package / "translation.py", *sorted(package.glob("loops/*.py")), *constants]
    text = b"".join(path.read_bytes() for path in sources if path.exists())
    return hashlib.sha256(text + platform.machine().encode()).hexdigest()[:16]


def _paths(key: str) -> list[Path]:
    return [folder / _source_digest() / hashlib.sha256(key.encode()).hexdigest()[:32] for folder in _candidates()]


def is_warm() -> bool:
    return any(os.path.isdir(path.parent) for path in _paths(""))


def read(key: str) -> bytes | None:
    for path in _paths(key):
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            digest, code = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
            if _is_private(path.parent) and hashlib.sha256(code).digest() == digest:
                return code
    return None


def write(key: str, code: bytes) -> None:
    """With nowhere to write, the next process compiles again."""
    for path in _paths(key):
        with contextlib.suppress(OSError):
            path.parent.parent.mkdir(0o700, parents=True, exist_ok=True)
            path.parent.mkdir(0o700, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(hashlib.sha256(code).digest() + code)
            os.replace(file.name, path)
            return
