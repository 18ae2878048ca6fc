"""From the names that users give to the files that they mean."""

import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from gpuoph._base.errors import FormatError
from gpuoph._io import shard_folder
from gpuoph._io.sources import Source, spooled
from gpuoph._store import parts

_MARKERS = "_success", "_metadata", "_common_metadata", parts.LIST_NAME


def _files_under(folder: Path) -> Iterator[Path]:
    """Hidden files, and markers such as _SUCCESS, are not data."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.lower() in _MARKERS:
            continue
        yield from _files_under(path) if path.is_dir() else [path]


def find(names: Iterable[str | os.PathLike[str]]) -> list[Source]:
    """Sources for files, folders (in order of name) and "-" for standard input."""
    sources = []
    for name in (os.fspath(given) for given in names):
        path = Path(name)
        if name == "-":
            sources.append(spooled("standard input", sys.stdin.buffer))
        elif path.is_dir():
            if shard_folder.is_unfinished(path):
                raise FormatError(f"{name}: the job that writes this folder has not finished; rerun it")
            if not (files := parts.listed(path) or list(_files_under(path))):
                raise FormatError(f"{name}: the folder holds no files")
            sources += [Source(str(file), file.absolute(), root=path.absolute(), was_listed=True) for file in files]
        elif path.is_file():
            sources.append(Source(name, path.resolve(), root=path.absolute().parent))
        else:
            with path.open("rb") as pipe:
                sources.append(spooled(name, pipe))
    return sources
