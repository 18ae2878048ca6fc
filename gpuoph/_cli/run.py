"""One run of a command: its inputs, its scheme, and what it tells the user."""

import dataclasses
import itertools
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, Self

from gpuoph._base import threads
from gpuoph._base.errors import InputError, printable, without_secrets
from gpuoph._cli import warming
from gpuoph._cli.options import Against, Common, Variant
from gpuoph._hashers import hashing_for
from gpuoph._io import places
from gpuoph._io.output import require_distinct, require_writable
from gpuoph._jobs import matching
from gpuoph._jobs.matching import Matching
from gpuoph._jobs.remembered import Store
from gpuoph._jobs.steps import template_of
from gpuoph._readers import finding, formats
from gpuoph._readers.reading import FileReader, Reader, ReadOptions, files_among, held_by
from gpuoph._scheme import ONE_PERMUTATION, WEIGHTED, Scheme, rounded_universe
from gpuoph._search.corpus import Search
from gpuoph._store import index_file
from gpuoph._text_rule import LATEST_RULE

_SECONDS_BEFORE_BAR = 0.2


class Run:
    def __init__(
        self,
        common: Common,
        variant: Variant | None = None,
        usual_k: int = 256,
        stores: bool = True,
        copies_records: bool = False,
    ) -> None:
        """`stores` is whether signatures are kept or met, so that the defaults must be those of every release."""
        self._common, self._started, self._limit = common, time.perf_counter(), threads.Limit(common.threads)
        self.notes: list[str] = []
        self._said: set[str] = set()
        self._bar: Any = None
        self._bytes_before: dict[int, int] = {}
        self._total_bytes = 0
        self._outputs: Sequence[str] = ()

        given = {"k": common.k, "seed": common.seed, **dataclasses.asdict(variant or Variant())}
        given |= {"shingle": common.shingle, "unit": common.unit, "text_rule": common.text_rule}
        self._given: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        if common.weighted and self._given.setdefault("kind", WEIGHTED) != WEIGHTED:
            raise InputError(f"--weighted contradicts --kind {self._given['kind']}")
        if "n_features" in self._given:
            self._given["universe"] = rounded_universe(self._given.pop("n_features"))
        settings: dict[str, Any] = {"k": usual_k, "shingle": 5, "unit": "word"} | self._given
        settings.setdefault("text_rule", 1 if stores else LATEST_RULE)
        self.scheme = Scheme(**settings)
        if self.scheme.kind != ONE_PERMUTATION and {"universe", "n_permutations", "bins"} & set(self._given):
            raise InputError(f"--n-features, --n-permutations and --bins do not apply to --kind {self.scheme.kind}")
        self.hashing = hashing_for(self.scheme, common.backend)
        shared = {name: value for name, value in vars(common).items() if name in ReadOptions.__annotations__}
        shared["weighted"] = self.hashing.is_weighted
        self.options = ReadOptions(
            **shared,
            header=not common.no_header,
            quotes=not common.no_quotes,
            needs_ids=True,
            keeps_signatures=stores,
            copies_records=copies_records,
            on_command_line=True,
            notify=self.notify,
            progress=self.progress,
        ).for_unit(self.hashing.shingling.unit)

    def require_agreement(self, scheme: Scheme | None, owner: str) -> None:
        for name, value in self._given.items():
            if scheme and getattr(scheme, name) != value:
                raise InputError(f"{owner} made with {name} {getattr(scheme, name)}, but {name} {value} was asked for")

    def expect_outputs(self, *files: str | None, file_or_folder: str | None = None) -> None:
        """Fail before the work, not after it."""
        self._outputs = [output for output in (*files, file_or_folder) if output]
        for output in files:
            if output and output != "-":
                require_writable(output)

    def open(self, names: Sequence[str], options: ReadOptions | None = None) -> list[FileReader]:
        """May be called again for more inputs."""
        found = finding.find(names)
        require_distinct(self._outputs, [source.path for source in found])
        readers = formats.open_all(found, options or self.options)
        if held_by(readers) == "signatures":
            self.require_agreement(template_of(readers, self.hashing).scheme, "the signatures were")
        if self._common.backend == "auto" and held_by(readers) == "texts":
            warming.spare_the_wait(sum(4 * reader.estimated_ids() for reader in readers))
        for reader in readers:
            self._bytes_before[id(reader)] = self._total_bytes
            self._total_bytes += reader.source.size
        return readers

    def open_against(self, against: Against) -> list[Store]:
        options = self.options.for_against(against.against_column)
        stores: list[Store] = []
        for are_indexes, group in itertools.groupby(against.against, index_file.is_index):
            names = list(group)
            for output in self._outputs if are_indexes else ():
                if any(index_file.is_part_of(output, name) for name in names):
                    raise InputError(f"{output} is both the index and the output; write to another file")
            stores += map(places.portable, names) if are_indexes else self.open(names, options)
        return stores

    def plan(self, inputs: Sequence[str], against: Against, search: Search, priority: str | None = None) -> Matching:
        others = self.open_against(against)
        ours = self.open(inputs, dataclasses.replace(self.options, priority_column=priority))
        planned = matching.plan(others, ours, search, self.hashing.shingling)
        if planned.remembered:
            self.require_agreement(planned.remembered.scheme, "the other side's signatures were")
        return planned

    def say(self, line: str) -> None:
        """Part of the summary."""
        self._end_bar()
        if not self._common.quiet:
            print(printable(without_secrets(line)), file=sys.stderr)

    def __enter__(self) -> Self:
        self._limit.__enter__()
        self._show_warning, warnings.showwarning = warnings.showwarning, self._show_as_note
        return self

    def __exit__(self, *exception: object) -> None:
        self._end_bar()
        warnings.showwarning = self._show_warning
        self._limit.__exit__()

    def _show_as_note(self, message: Warning | str, *place: Any, **more: Any) -> None:
        self.notify(str(message))

    def notify(self, message: str) -> None:
        if (message := without_secrets(message)) not in self._said:
            self._said.add(message)
            self.notes.append(message)
            print(f"gpuoph: note: {printable(message)}", file=sys.stderr)

    def progress(self, reader: Any) -> None:
        if self._bar is None:
            shares_screen = "-" in self._outputs and sys.stdout.isatty()
            if self._common.quiet or shares_screen or self._seconds < _SECONDS_BEFORE_BAR or not sys.stderr.isatty():
                return
            from rich import console, progress

            columns = progress.BarColumn(), progress.DownloadColumn(), progress.TimeRemainingColumn()
            screen = console.Console(stderr=True, markup=False, highlight=False)
            self._bar = progress.Progress(*columns, console=screen, transient=True, redirect_stdout=False)
            self._bar.add_task("", total=self._total_bytes)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=self._bytes_before[id(reader)] + reader.source.bytes_read)

    def _end_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._started

    def summarise(self, readers: Sequence[Reader], outcome: str) -> None:
        """Says how the input was understood, so that a wrong guess does not go unseen."""
        self._end_bar()
        if not self._common.quiet:
            kinds = dict.fromkeys(
                ", ".join(filter(None, (one.FORMAT, one.within, str(one.selection)))) for one in files_among(readers)
            )
            read_as = "; ".join(list(kinds)[:5])
            self.say(f"{outcome} (read as {read_as}) in {self._seconds:.2f} s")
