"""Writing what de-duplication decided: the kept records, and a report of the others."""

import contextlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuoph._base import strings, threads
from gpuoph._base.arrays import offsets_from
from gpuoph._base.errors import FormatError, counted
from gpuoph._io.compression import plain_suffix
from gpuoph._io.output import require_writable, whole_compressed_file
from gpuoph._io.shard_folder import ShardFolder
from gpuoph._jobs import shards
from gpuoph._jobs.matching import Matching, Rows
from gpuoph._readers import formats
from gpuoph._readers.reading import FileReader, Verdicts, files_among
from gpuoph._search.verdicts import Deduplication
from gpuoph._writers import report_file


class Outputs(NamedTuple):
    kept: str
    report: str | None

    def check(self) -> None:
        if self.kept == self.report == "-":
            raise ValueError("the kept records and the report cannot both go to standard output")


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
        ShardFolder(output).require_room(shards.names_for(inputs, output))
        return
    if output != "-":
        require_writable(output)
    first = inputs[with_rows(inputs)[0]]
    written = first.FORMAT.replace("signatures", "parquet")
    if formats.named_by(output) not in (None, written) and plain_suffix(output) != inputs[0].source.suffix:
        first.options.notify(f"{Path(output).name} will hold {written}, as the input does, whatever its name suggests")
    partitions = {key for reader in inputs for key in reader.source.partitions.items()}
    if written != "parquet" and len(partitions) > len({key for key, _ in partitions}):
        first.options.notify("one file of this format cannot keep what folders such as key=value say; -o DIR/ does")


def _write_folder(inputs: Sequence[FileReader], verdicts: Sequence[Verdicts], output: str) -> None:
    folder, names = ShardFolder(output), shards.names_for(inputs, output)
    all_shards = [shards.Shard(*fields) for fields in zip(inputs, names, verdicts, strict=True)]
    folder.begin(names)
    n_reused = sum(threads.run_all(lambda shard: shard.write(folder), all_shards))
    others = folder.finish([shard.name for shard in all_shards if shard.is_written])
    if n_reused:
        inputs[0].options.notify(f"{n_reused:,} of {counted(len(names), 'output')} in {output} were already right")
    if others:
        inputs[0].options.notify(
            f"{output} still holds {counted(len(others), 'file')} of other runs, such as {others[0]}"
        )


def write(
    matching: Matching, verdicts: Sequence[Verdicts], report: report_file.Columns | None, outputs: Outputs
) -> None:
    """Neither output is finished until both are written."""
    inputs = files_among(matching.inputs)
    with contextlib.ExitStack() as stack:
        if outputs.report and report:
            file = stack.enter_context(whole_compressed_file(outputs.report))
            report_file.write(file, report)
            file.flush()
        if shards.is_folder(outputs.kept, inputs):
            _write_folder(inputs, verdicts, outputs.kept)
        else:
            numbers, kept = with_rows(inputs), stack.enter_context(whole_compressed_file(outputs.kept))
            readers = [inputs[number] for number in numbers]
            readers[0].write_kept(readers, [verdicts[number] for number in numbers], kept)
        for reader in files_among(matching.readers):
            reader.source.original.require_unchanged()


def by_input(verdicts: Verdicts, counts: Sequence[int]) -> list[Verdicts]:
    return [verdicts.rows(slice(*span)) for span in itertools.pairwise(offsets_from(np.array(counts)).tolist())]


def write_verdicts(matching: Matching, rows: Rows, result: Deduplication, outputs: Outputs) -> None:
    report = _report(result, rows, has_against=bool(matching.against)) if outputs.report else None
    write(matching, by_input(Verdicts(result.keep), rows.input_counts), report, outputs)


def _report(result: Deduplication, rows: Rows, has_against: bool) -> report_file.Columns:
    dropped = np.flatnonzero(~result.keep)
    originals, in_against = result.duplicate_of[dropped], result.in_against[dropped]
    columns: report_file.Columns = {"row": dropped, "duplicate_of": originals, "similarity": result.similarity[dropped]}
    if has_against:
        columns["duplicate_in"] = strings.from_tokens(["input", "against"]), in_against.astype(np.uint8)
    if (names := rows.names()) is not None:
        columns["id"] = names, dropped + rows.n_against
        columns["duplicate_of_id"] = names, np.where(in_against, originals, originals + rows.n_against)
    return columns
