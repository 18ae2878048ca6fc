"""From the names that users give to the files that they mean."""

import contextlib
import errno
import glob
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gpuoph._base.errors import FormatError, some_of, warn_of_data
from gpuoph._io import shard_folder
from gpuoph._io.places import Name, Place, locate, shown
from gpuoph._io.sources import Source, copied_from_pipe, downloaded
from gpuoph._io.url import Url
from gpuoph._readers.formats import refusals
from gpuoph._readers.formats.arrow import data_sets
from gpuoph._store import parts

_MARKERS = "_success", "_metadata", "_common_metadata", "_temporary", "_spark_metadata", "__macosx", parts.LIST_NAME


def _is_data(path: Place) -> bool:
    """Hidden files, and markers such as _SUCCESS, are not."""
    return not path.name.startswith(".") and path.name.lower() not in _MARKERS


def _files_under(folder: Place) -> Iterator[tuple[Place, Place | None]]:
    """Each with its saved data set, if it is in one. One listing answers all that it can, since a store's is slow."""
    entries: list[Any] = list(folder.iterdir())
    present = {path.name: path for path in entries}
    refusals.require_no_table(folder, present)
    if shard_folder.LEDGER in present:
        shard_folder.require_finished(folder)
        if isinstance(folder, Path) and (altered := shard_folder.ShardFolder(str(folder)).altered()):
            warn_of_data(f"in {folder}, {some_of(altered)} changed or went missing since gpuoph wrote the folder")
    listed = parts.listed(folder, present) or data_sets.entries(folder, present)
    data_set = folder.absolute() if listed and data_sets.is_data_set(present) else None
    for path in [present.get(name, folder / name) for name in listed or ()] or sorted(filter(_is_data, entries)):
        yield from _files_under(path) if path.is_dir() else [(path, data_set)]


def _in_folder(folder: Place, root: Place) -> list[Source]:
    if folder.name == "data":  # as an Iceberg table calls its own
        with contextlib.suppress(PermissionError):
            refusals.require_outside_tables(folder.parent)
    if not (files := list(_files_under(folder))):
        raise FormatError(f"{folder}: the folder holds no files")
    found: dict[str, Any] = {"root": root.absolute(), "was_listed": True, "is_named": False}
    return [Source(str(file), file.absolute(), data_set=own, **found) for file, own in files]


def _matches(pattern: Place) -> tuple[Place, list[Any]]:
    """The folder where the wildcards start, and what they match."""
    root: Any = next(folder for folder in pattern.parents if not glob.has_magic(str(folder)))
    if isinstance(pattern, Path):
        paths = map(Path, set(glob.glob(str(pattern), recursive=True)))
        return root, [path for path in paths if "_temporary" not in path.parts[len(root.parts) :]]
    wildcards = "/".join(one.name for one in [pattern, *pattern.parents][pattern.parents.index(root) :: -1])
    found = root.glob(wildcards)
    return root, [url for url in found if all(map(_is_data, url.parents[: url.parents.index(root)]))]


def _matching(pattern: Place) -> list[Source]:
    (root, paths), is_deep = _matches(pattern), "**" in str(pattern)
    if not (paths := sorted(path for path in filter(_is_data, paths) if not (is_deep and path.is_dir()))):
        raise FileNotFoundError(errno.ENOENT, "No such file, and none matches this as a pattern", str(pattern))
    for folder in {folder for path in paths for folder in path.parents}:
        if folder.is_relative_to(root):
            shard_folder.require_finished(folder)
            refusals.require_outside_tables(folder)
    sources = []
    for path in paths:
        if path.is_dir():
            sources += _in_folder(path, root)
        else:
            sources.append(Source(str(path), path.resolve(), root=root.absolute(), was_listed=is_deep, is_named=False))
    return sources


def _at_url(url: Url) -> list[Source]:
    url = url.as_it_is_now()
    if url.is_dir():
        return _in_folder(url, url)
    if url.has_wildcards and not url.exists():
        return _matching(url)
    return [Source(str(url), url, root=url.parent) if url.serves_ranges() else downloaded(url)]


def find(names: Iterable[Name]) -> list[Source]:
    """Sources for files, folders and patterns (in order of name), here or at URLs, and "-" for standard input."""
    sources = []
    for given in names:
        name, path = shown(given), locate(given)
        if name == "-":
            sources.append(copied_from_pipe("standard input", sys.stdin.buffer))
        elif isinstance(path, Url):
            sources += _at_url(path)
        elif path.is_dir():
            sources += _in_folder(path, path)
        elif path.is_file():
            sources.append(Source(name, path.resolve(), root=path.absolute().parent))
        elif glob.has_magic(name) and not path.exists():
            sources += _matching(path)
        else:
            with path.open("rb") as pipe:
                sources.append(copied_from_pipe(name, pipe))
    return sources
