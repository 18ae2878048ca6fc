"""Hashing partitions to a folder of parts. A part's name holds a digest of its input and scheme."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask

from gpuoph import _threads
from gpuoph._arrays import dense
from gpuoph._cluster.partitions import portable
from gpuoph._convert import as_sets
from gpuoph._errors import FormatError
from gpuoph._files import parts, signature_file
from gpuoph._files.reading import Reader
from gpuoph._files.sources import Source
from gpuoph._jobs.inputs import Hashing, template_of
from gpuoph._jobs.signing import write_signatures
from gpuoph._text import strings


class Part(NamedTuple):
    name: str
    rows: int
    skipped: bool
    notes: Sequence[str] = ()


def _part(folder: Path, number: int, settings: object, content: Iterable[Any], write: Callable[[Path], int]) -> Part:
    digest = hashlib.sha256(repr(settings).encode())
    for chunk in content:
        digest.update(chunk)
    path = folder / f"part-{number:06}-{digest.hexdigest()[:24]}.parquet"
    try:
        return Part(path.name, sum(map(len, signature_file.read_batches(Source(path.name, path), False))), True)
    except (FileNotFoundError, FormatError):
        with _threads.Limit(1):  # Dask's own threads and processes fill the cores
            return Part(path.name, write(path), False)


def _bytes_of(source: Source) -> Iterator[bytes]:
    position, end = source.span or (0, source.size)
    with source.path.open("rb") as file:
        file.seek(position)
        while chunk := file.read(min(1 << 20, end - file.tell())):
            yield chunk


def from_file(reader: Reader, number: int, folder: Path, hashing: Hashing) -> Part:
    own = portable(reader)
    options = dataclasses.replace(reader.options, notify=print, backend="")
    settings = template_of([reader], hashing).scheme, reader.FORMAT, reader.column, reader.has_ids, options
    part = _part(
        folder, number, settings, _bytes_of(reader.source), lambda path: write_signatures([own], hashing, path)
    )
    try:
        reader.source.require_unchanged()
    except FormatError:
        if not part.skipped:
            (folder / part.name).unlink()  # its name may not describe what was hashed
        raise
    return part._replace(notes=own.notes)


def from_memory(data: Any, number: int, folder: Path, hashing: Hashing, is_text: bool) -> Part:
    hasher = hashing.hasher
    data = list(data) if isinstance(data, Iterator) else data  # it is read twice, for the digest and for the hashing
    if is_text:
        batches = (batch.trimmed() for batch in strings.text_batches(data))
        arrays = [array for batch in batches for array in (batch.offsets, batch.data)]
    else:
        data = as_sets(data, hasher._backend)
        members = data._to_host()._without_zeros()
        arrays = [members.indptr, members.ids]

    def write(path: Path) -> int:
        signatures = hasher.hash_text(data, hashing.shingle, hashing.unit) if is_text else hasher.hash(data)
        signatures.save(path)
        return len(signatures)

    settings = hashing.scheme_for("texts" if is_text else "sets"), [(array.dtype.str, len(array)) for array in arrays]
    return _part(folder, number, settings, (dense(array).data for array in arrays), write)


def write_parts(output: str | os.PathLike[str], tasks: Callable[[Path], list[Any]], client: Any) -> list[Part]:
    """The folder opens as it did before until every new part is there."""
    folder = Path(output).absolute()
    parts.begin(folder)
    finished: list[Part] = list(dask.compute(*tasks(folder), scheduler=client))
    parts.finish(folder, [part.name for part in finished])
    return finished
