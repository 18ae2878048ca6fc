"""One output for each input file, with its relative path, format and compression."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpuoph._io.output import compressed
from gpuoph._io.shard_folder import ShardFolder, checksum_of
from gpuoph._readers.reading import FileReader, Verdicts


def is_folder(output: str, readers: Sequence[FileReader]) -> bool:
    are_documents = any(reader.IS_ONE_RECORD for reader in readers)
    return are_documents or output.endswith(("/", os.sep)) or (output != "-" and os.path.isdir(output))


def names_for(readers: Sequence[FileReader], folder: str) -> list[str]:
    """Relative to the folder that holds all the inputs, so that they stay as distinct as they were."""
    if folder == "-":
        raise ValueError("documents are copied whole, so the output must be a folder")
    sources = [reader.source.original for reader in readers]
    for source in sources:
        if source.root is None:
            raise ValueError(f"{source.name} has no name to give its output in a folder; write to a file")
        if source.was_listed and Path(folder).resolve().is_relative_to(source.root.resolve()):
            raise ValueError(f"{folder} is inside the input {source.root}, so a rerun would read it; write elsewhere")
    base = os.path.commonpath([os.path.abspath(source.root or "") for source in sources])
    names = [Path(os.path.relpath(source.name, base)).as_posix() for source in sources]
    if len(set(names)) < len(names):
        raise ValueError(f"{next(name for name in names if names.count(name) > 1)} is given twice as an input")
    return names


class Shard(NamedTuple):
    reader: FileReader
    name: str
    verdicts: Verdicts

    @property
    def is_written(self) -> bool:
        return not self.reader.IS_ONE_RECORD or bool(self.verdicts.keep.any())

    def _recipe(self) -> str:
        """All that decides the output's bytes."""
        with self.reader.source.original.open_stored() as file:
            settings = checksum_of(file), self.reader.FORMAT, self.reader.options
        digest = hashlib.sha256(repr(settings).encode() + self.verdicts.keep.tobytes())
        for name, column in (self.verdicts.marks or {}).items():
            digest.update(
                name.encode() + (repr(column.tolist()).encode() if column.dtype == object else column.tobytes())
            )
        return digest.hexdigest()

    def _write_to(self, file: Any) -> None:
        reader = self.reader
        reader.as_shard()
        with compressed(file, None if reader.IS_ONE_RECORD else reader.source.original.compression) as stream:
            reader.write_kept([reader], [self.verdicts], stream)
        reader.source.original.require_unchanged()

    def write(self, folder: ShardFolder) -> bool:
        """Says whether an earlier run had already written it."""
        if self.is_written:
            return not folder.write(self.name, self._recipe(), self._write_to)
        folder.withdraw(self.name)
        return False
