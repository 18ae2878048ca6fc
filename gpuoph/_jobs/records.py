"""Copying the records that a job keeps, to one file or to a folder."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpuoph._base.errors import FormatError, counted
from gpuoph._io.compression import plain_suffix
from gpuoph._io.output import is_stream, require_writable, whole_compressed_file
from gpuoph._io.places import Name, locate, shown
from gpuoph._io.shard_folder import ShardFolder
from gpuoph._jobs import shards
from gpuoph._jobs.marks import Share
from gpuoph._jobs.matching import Matching
from gpuoph._jobs.spreading import Spread, Task
from gpuoph._readers import formats
from gpuoph._readers.reading import FileReader, Verdicts, files_among

Writer = Callable[[Any], None]


class Outputs(NamedTuple):
    kept: str
    report: str | None
    review: str | None = None
    mark: bool = False

    @property
    def files(self) -> list[str]:
        """Those beside the records."""
        return [name for name in (self.report, self.review) if name]

    def check(self) -> None:
        if [self.kept, *self.files].count("-") > 1:
            raise ValueError("the kept records and a report cannot both go to standard output")


def _described(reader: FileReader) -> str:
    layout = f": {reader.layout()}" if reader.layout() else ""
    return f"{reader.source.name} ({reader.FORMAT}{layout})"


def with_rows(readers: Sequence[FileReader]) -> list[int]:
    """The numbers of the files to copy records from. One output can hold only one format and layout."""
    numbers = [number for number, reader in enumerate(readers) if not reader.is_empty] or [0]
    first = readers[numbers[0]]
    for reader in (readers[number] for number in numbers):
        if (reader.FORMAT, reader.layout()) != (first.FORMAT, first.layout()):
            both = f"{_described(first)} and {_described(reader)}"
            raise FormatError(f"{both} cannot be written as one file; write to a folder with -o DIR/")
    first.require_joinable([readers[number] for number in numbers])
    return numbers


def require_possible(inputs: Sequence[FileReader], output: str) -> None:
    """Fail before the work, not after it."""
    if shards.is_folder(output, inputs):
        names = shards.names_for(inputs, output)
        ShardFolder(output).require_room([*names, *shards.companions(inputs, names, None, "")])
        return
    if output != "-":
        require_writable(output)
    first = inputs[with_rows(inputs)[0]]
    written = first.FORMAT.replace("signatures", "parquet")
    output = shown(output)
    if formats.named_by(output) not in (None, written) and plain_suffix(output) != inputs[0].source.suffix:
        first.options.notify(f"{Path(output).name} will hold {written}, as the input does, whatever its name suggests")
    partitions = {key for reader in inputs for key in reader.source.partitions.items()}
    if written != "parquet" and len(partitions) > len({key for key, _ in partitions}):
        first.options.notify("one file of this format cannot keep what folders such as key=value say; -o DIR/ does")


def _write_folder(inputs: Sequence[FileReader], shares: Sequence[Share], output: str, spread: Spread) -> None:
    folder, names = ShardFolder(output), shards.names_for(inputs, output)
    folder.begin(names)
    tasks = [Task(shards.write, [reader], (folder, *own)) for reader, *own in zip(inputs, names, shares, strict=True)]
    outcomes: list[shards.Outcome] = spread(tasks)
    digest = hashlib.sha256("".join(outcome.recipe for outcome in outcomes).encode()).hexdigest()
    companions = shards.companions(inputs, names, shares[0].verdicts().marks, digest)
    for name, content in companions.items():
        folder.write_bytes(name, content)
    others = folder.finish([*(name for name, one in zip(names, outcomes, strict=True) if one.recipe), *companions])
    notify = inputs[0].options.notify
    if n_reused := sum(outcome.is_reused for outcome in outcomes):
        notify(f"{n_reused:,} of {counted(len(names), 'output')} in {output} were already right")
    if others:
        notify(f"{output} still holds {counted(len(others), 'file')} of other runs, such as {others[0]}")


class _Spelled(Sequence[Verdicts]):
    """Only one file's verdicts are in memory at a time."""

    def __init__(self, shares: Sequence[Share]) -> None:
        self._shares = shares

    def __len__(self) -> int:
        return len(self._shares)

    def __getitem__(self, number: Any) -> Any:
        return self._shares[number].verdicts()


def _write_file(readers: Sequence[FileReader], shares: Sequence[Share], output: Name) -> None:
    with whole_compressed_file(output) as file:
        readers[0].write_kept(readers, _Spelled(shares), file)
        for reader in readers:
            reader.source.original.require_unchanged()


def write(matching: Matching, shares: Sequence[Share], output: str, beside: dict[str, Writer], spread: Spread) -> None:
    """The files `beside` are written first and finished last, so that a failure leaves none of them."""
    inputs = files_among(matching.inputs)
    with contextlib.ExitStack() as stack:
        for name, writer in beside.items():
            file = stack.enter_context(whole_compressed_file(name))
            writer(file)
            file.flush()
        for reader in files_among(matching.against):
            reader.source.original.require_unchanged()
        if shards.is_folder(output, inputs):
            _write_folder(inputs, shares, output, spread)
        else:
            numbers = with_rows(inputs)
            readers, own = [inputs[number] for number in numbers], [shares[number] for number in numbers]
            target = output if is_stream(output) else locate(output).absolute()  # a worker may be in another folder
            try:
                spread([Task(_write_file, readers, (own, target))])
            except OSError as error:
                if error.filename == shown(target):
                    error.filename = shown(output)
                raise
