"""Copying the records that a job keeps, to one file or to a folder."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpuoph._base.errors import FormatError, InputError, counted
from gpuoph._io.compression import plain_suffix
from gpuoph._io.output import is_stream, require_writable, whole_compressed_file
from gpuoph._io.places import Name, locate, shown
from gpuoph._io.shard_folder import ShardFolder
from gpuoph._jobs import shards
from gpuoph._jobs.marks import Share, copy_records
from gpuoph._jobs.matching import Matching
from gpuoph._jobs.spreading import Spread, Task
from gpuoph._readers import formats
from gpuoph._readers.reading import FileReader, files_among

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
            raise InputError("the kept records and a report cannot both go to standard output")
        if self.report:
            formats.require_fitting_name(self.report, "csv", [".csv"])
        if self.review:
            formats.require_fitting_name(self.review, "html", [".html"])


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
    return numbers


def require_possible(inputs: Sequence[FileReader], against: Sequence[FileReader], output: str) -> None:
    """Fail before the work, not after it."""
    if shards.is_folder(output, inputs):
        names, folder = shards.names_for(inputs, output), ShardFolder(output)
        targets = {(locate(output) / name).resolve() for name in names}
        for source in (reader.source.original for reader in against):
            if source.path.resolve() in targets:
                raise InputError(f"{source.name} is both an input and an output; compare with the other files only")
        folder.require_writable(names)
        folder.require_room([*names, *shards.companions(inputs, names, None, "")])
        for reader in inputs:
            reader.as_shard()
            reader.require_copyable([reader])
        return
    if output != "-":
        require_writable(output)
    readers = [inputs[number] for number in with_rows(inputs)]
    first, written = readers[0], readers[0].FORMAT.replace("signatures", "parquet")
    if plain_suffix(shown(output)) != first.source.suffix and not first.is_empty:
        formats.require_fitting_name(output, written, first.suffixes)
    first.require_copyable(readers)
    partitions = {key for reader in inputs for key in reader.source.partitions.items()}
    if written not in ("parquet", "arrow") and len(partitions) > len({key for key, _ in partitions}):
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


def _write_file(readers: Sequence[FileReader], shares: Sequence[Share], output: Name) -> None:
    with whole_compressed_file(output) as file:
        copy_records(readers, shares, file)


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
            for reader, share in zip(inputs, shares, strict=True):
                if reader.is_empty and share.n_rows:
                    raise reader.miscounted(share.n_rows)
            readers, own = [inputs[number] for number in numbers], [shares[number] for number in numbers]
            target = output if is_stream(output) else locate(output).absolute()  # a worker may be in another folder
            try:
                spread([Task(_write_file, readers, (own, target))])
            except OSError as error:
                if error.filename == shown(target):
                    error.filename = shown(output)
                raise
