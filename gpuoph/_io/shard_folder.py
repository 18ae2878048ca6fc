"""A folder of outputs that remembers which files are ours, what they were made from, and whether all are there."""

import contextlib
import errno
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO, NamedTuple

from isal.isal_zlib import crc32

from gpuoph._base.errors import FormatError
from gpuoph._io.output import drafts_of, nearest_folder, probe_in, whole_file
from gpuoph._io.places import Place, locate, shown
from gpuoph._io.url import Url

LEDGER = ".gpuoph"  # a record for each output, so that workers share no file
FINISHED = "_SUCCESS"
_FORMAT = 1


class _Record(NamedTuple):
    """`checksum` is None while the output is being written."""

    name: str
    recipe: str
    checksum: list[int] | None


class _Summed:
    """A file to write to, which takes the size and the CRC-32 of what passes."""

    closed = False

    def __init__(self, write: Callable[[Any], object]) -> None:
        self._write, self.checksum = write, [0, 0]

    def write(self, data: Any) -> int:
        self._write(data)
        self.checksum = [self.checksum[0] + (size := memoryview(data).nbytes), crc32(data, self.checksum[1])]
        return size

    def flush(self) -> None:
        pass


def checksum_of(file: BinaryIO) -> list[int]:
    shutil.copyfileobj(file, summed := _Summed(len), 1 << 20)
    return summed.checksum


def require_finished(folder: Place) -> None:
    if (folder / LEDGER).is_dir() and not (folder / FINISHED).exists():
        raise FormatError(f"{folder}: the job that writes this folder has not finished; rerun it")


def size_of(place: Any) -> int | None:
    return place.stat().st_size if place.exists() else None


class ShardFolder:
    """Names are relative to the folder, with forward slashes."""

    def __init__(self, folder: str) -> None:
        self._shown, self._path = shown(folder), locate(folder).absolute()

    def _record_path(self, name: str) -> Place:
        return self._path / LEDGER / hashlib.sha256(os.fsencode(name)).hexdigest()[:32]

    def _read(self, path: Place) -> _Record | None:
        try:
            fields = json.loads(path.read_bytes())
            version = fields.pop("format")
            record = _Record(**fields) if version == _FORMAT else None
        except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            return None  # its output is then written again
        if version != _FORMAT:
            raise FormatError(
                f"{self._shown}: format version {version} is newer than this release reads; upgrade gpuoph"
            )
        return record

    def _note(self, record: _Record) -> None:
        with whole_file(self._record_path(record.name)) as file:
            file.write(json.dumps({"format": _FORMAT, **record._asdict()}).encode())

    def _checksum(self, name: str) -> list[int] | None:
        with contextlib.suppress(FileNotFoundError), (self._path / name).open("rb") as file:
            return checksum_of(file)
        return None

    def _record_paths(self) -> list[Place]:
        return list((self._path / LEDGER).glob("[!.]" * 32))

    def _taken(self, names: list[str]) -> list[str]:
        if not isinstance(self._path, Url):
            return [name for name in names if os.path.lexists(self._path / name)]
        listed = {url for folder in {(self._path / name).parent for name in names} for url in folder.glob("*")}
        return [name for name in names if self._path / name in listed]

    def require_room(self, names: Iterable[str]) -> None:
        """Fail before the work if an output would take the place of something that we did not write."""
        if not isinstance(self._path, Url) and self._path.exists() and not self._path.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "the output must be a folder, but this is a file", self._shown)
        ours = set(self._record_paths())
        for name in self._taken([*names, FINISHED]):
            if self._record_path(name) not in ours:
                cause = "gpuoph did not write this, so it will not replace it; write to another folder"
                raise FileExistsError(errno.EEXIST, cause, os.path.join(self._shown, name))

    def require_writable(self, names: Iterable[str]) -> None:
        folders = (
            [self._path] if isinstance(self._path, Url) else [(self._path / one).parent for one in (*names, FINISHED)]
        )
        for folder in set(map(nearest_folder, folders)):
            with probe_in(folder, self._shown):
                pass

    def begin(self, names: list[str]) -> None:
        self.require_room(names)
        (self._path / LEDGER).mkdir(parents=True, exist_ok=True)
        self._note(_Record(FINISHED, "", None))  # an object store has no empty folders
        if (self._path / FINISHED).exists():
            (self._path / FINISHED).unlink(missing_ok=True)

    def write(self, name: str, recipe: str, write: Callable[[Any], None]) -> bool:
        """Write the file, unless it is whole and was made by the same recipe. Says whether it had to."""
        record, target = self._read(self._record_path(name)), self._path / name
        found = self._checksum(name) if record else None
        if record and found and record.checksum == found and record.recipe == recipe:
            return False
        if record and found and record.checksum not in (None, found):
            aside: Any = self._path / LEDGER / f"{self._record_path(name).name}.changed-{found[1]:08x}"
            target.replace(aside)  # someone may want their edit back
        self._note(_Record(name, recipe, None))
        target.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(target) as file:
            write(summed := _Summed(file.write))
        self._note(_Record(name, recipe, summed.checksum))
        return True

    def write_bytes(self, name: str, content: bytes) -> None:
        self.write(name, hashlib.sha256(content).hexdigest(), lambda file: file.write(content))

    def withdraw(self, name: str) -> None:
        """Remove an earlier run's file, which this run has decided against."""
        if record := self._read(self._record_path(name)):
            if record.checksum in (None, self._checksum(name)):
                (self._path / name).unlink(missing_ok=True)
            self._record_path(name).unlink()

    def finish(self, names: list[str]) -> list[str]:
        """Returns the files that earlier runs wrote for other inputs. They stay, since they may be the only copy."""
        of_other_runs = set(self._record_paths()) - set(map(self._record_path, [*names, FINISHED]))
        others = [record.name for path in of_other_runs if (record := self._read(path))]
        every = [*names, *others, FINISHED]
        for draft in drafts_of([*(self._path / name for name in every), *map(self._record_path, every)]):
            draft.unlink(missing_ok=True)
        listing = json.dumps({"format": _FORMAT, "files": names}, indent=1).encode()
        self.write_bytes(FINISHED, listing)
        return sorted(self._taken(others))

    def altered(self) -> list[str]:
        """The outputs that are missing, or no longer have the size that they were written with."""
        records = [record for path in self._record_paths() if (record := self._read(path)) and record.checksum]
        sizes = {one.name: size_of(self._path / one.name) for one in records}
        return sorted(one.name for one in records if one.checksum and sizes[one.name] != one.checksum[0])
