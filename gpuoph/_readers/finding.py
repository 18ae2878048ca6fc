"""From the names that users give to the files that they mean."""

import errno
import glob
import itertools
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from gpuoph._base.errors import FormatError
from gpuoph._io import shard_folder
from gpuoph._io.sources import Source, spooled
from gpuoph._readers import data_sets
from gpuoph._store import parts

_MARKERS = "_success", "_metadata", "_common_metadata", parts.LIST_NAME


def _is_data(path: Path) -> bool:
    """Hidden files, and markers such as _SUCCESS, are not."""
    return not path.name.startswith(".") and path.name.lower() not in _MARKERS


def _require_finished(folder: Path) -> None:
    if shard_folder.is_unfinished(folder):
        raise FormatError(f"{folder}: the job that writes this folder has not finished; rerun it")


def _files_under(folder: Path) -> Iterator[tuple[Path, Path | None]]:
    """Each with its saved data set, if it is in one."""
    _require_finished(folder)
    listed = parts.listed(folder) or data_sets.entries(folder)
    data_set = folder.absolute() if listed and data_sets.is_data_set(folder) else None
    for path in listed or sorted(filter(_is_data, folder.iterdir())):
        yield from _files_under(path) if path.is_dir() else [(path, data_set)]


def _in_folder(folder: Path, root: Path) -> list[Source]:
    if not (files := list(_files_under(folder))):
        raise FormatError(f"{folder}: the folder holds no files")
    return [
        Source(str(file), file.absolute(), root=root.absolute(), was_listed=True, data_set=own) for file, own in files
    ]


def _matching(pattern: str) -> list[Source]:
    """Relative paths start where the wildcards do."""
    root = Path(*itertools.takewhile(lambda part: not glob.has_magic(part), Path(pattern).parts))
    paths = sorted(filter(_is_data, map(Path, set(glob.glob(pattern, recursive=True)))))
    if not (paths := [path for path in paths if not ("**" in pattern and path.is_dir())]):
        raise FileNotFoundError(errno.ENOENT, "No such file, and none matches this as a pattern", pattern)
    for folder in {folder for path in paths for folder in path.parents if folder.is_relative_to(root)}:
        _require_finished(folder)
    sources = []
    for path in paths:
        if path.is_dir():
            sources += _in_folder(path, root)
        else:
            sources.append(Source(str(path), path.resolve(), root=root.absolute(), was_listed="**" in pattern))
    return sources


def find(names: Iterable[str | os.PathLike[str]]) -> list[Source]:
    """Sources for files, folders and patterns (in order of name), and "-" for standard input."""
    sources = []
    for name in (os.fspath(given) for given in names):
        path = Path(name)
        if name == "-":
            sources.append(spooled("standard input", sys.stdin.buffer))
        elif path.is_dir():
            sources += _in_folder(path, path)
        elif path.is_file():
            sources.append(Source(name, path.resolve(), root=path.absolute().parent))
        elif glob.has_magic(name) and not path.exists():
            sources += _matching(name)
        else:
            with path.open("rb") as pipe:
                sources.append(spooled(name, pipe))
    return sources
