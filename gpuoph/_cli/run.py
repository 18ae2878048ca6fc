"""One run of a command: its inputs, its scheme, and what it tells the user."""

import contextlib
import dataclasses
import logging
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

from gpuoph._backends import dispatch
from gpuoph._base import threads
from gpuoph._base.errors import InputError, Notes, printable, without_secrets
from gpuoph._cli.options import Against, Common, Variant
from gpuoph._core.scheme import ONE_PERMUTATION, WEIGHTED, Scheme, rounded_universe
from gpuoph._core.text_rules import LATEST_RULE
from gpuoph._hashing.hashers import hashing_for
from gpuoph._io.output import require_distinct, require_writable
from gpuoph._jobs.stages.job import Job
from gpuoph._jobs.stages.read import template_of
from gpuoph._readers import files, finding
from gpuoph._readers.formats import registry
from gpuoph._readers.reader import FileReader, Reader, ReadOptions, files_among, held_by
from gpuoph._readers.values import agreement
from gpuoph._search.options import SearchOptions

_SECONDS_BEFORE_BAR = 0.2


class Run:
    def __init__(
        self,
        common: Common,
        variant: Variant | None = None,
        usual_k: int = 256,
        stores: bool = True,
        **reading: Any,
    ) -> None:
        """`stores` is whether signatures are kept or met, so that the defaults must be those of every release."""
        self._common, self._started, self._limit = common, time.perf_counter(), threads.Limit(common.threads)
        self.notes = Notes(lambda note: print(f"gpuoph: note: {printable(note)}", file=sys.stderr))
        self._bar: Any = None
        self._bytes_before: dict[int, int] = {}
        self._total_bytes, self._compiles, self._exits = 0, False, contextlib.ExitStack()
        self._outputs: Sequence[str] = ()
        self._imposed = ""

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
        reading.setdefault("needs_names", True)
        self.options = ReadOptions(
            **shared,
            header=not common.no_header,
            quotes=not common.no_quotes,
            keeps_signatures=stores,
            **reading,
            on_command_line=True,
            notify=self.notes,
            progress=self.progress,
        ).for_unit(self.hashing.shingling.unit)

    def require_agreement(self, scheme: Scheme | None, owner: str) -> None:
        for name, value in self._given.items():
            if scheme and getattr(scheme, name) != value:
                raise InputError(f"{owner} made with {name} {getattr(scheme, name)}, but {name} {value} was asked for")

    def expect_outputs(self, *outputs: str, are_checked_later: bool = False) -> None:
        """Fail before the work, not after it."""
        self._outputs = outputs
        for output in () if are_checked_later else set(outputs) - {"-"}:
            require_writable(output)

    def open(self, names: Sequence[str], options: ReadOptions | None = None) -> list[FileReader]:
        found = finding.find(names)
        require_distinct(self._outputs, [source.path for source in found])
        readers = registry.open_all(found, options or self.options)
        agreement.settle(readers)
        return self.watch(readers)

    def watch(self, readers: list[FileReader]) -> list[FileReader]:
        """Before the readers are read."""
        if held_by(readers) == "signatures":
            self.require_agreement(template_of(readers, self.hashing).scheme, "the signatures were")
        if self._common.backend == "auto" and held_by(readers) == "texts":
            self._compiles = dispatch.expect_text(sum(4 * reader.estimated_ids() for reader in readers))
        for source in (source for reader in readers for source in reader.sources):
            self._bytes_before[id(source)] = self._total_bytes
            self._total_bytes += source.size
        return readers

    def search(self, **settings: Any) -> SearchOptions:
        scheme, rule = self.scheme, self._common.text_rule
        shared: dict[str, Any] = {
            "k": scheme.k,
            "seed": scheme.seed,
            "shingle": scheme.shingle,
            "unit": scheme.unit,
            "text_rule": rule,
        }
        return SearchOptions(**shared | settings, backend=self.hashing.backend, weighted=self.hashing.is_weighted)

    def job(
        self, open_: Callable[..., Job], inputs: Sequence[str], against: Against, search: SearchOptions, **more: Any
    ) -> Job:
        options = self.options.with_columns(self.options.column, against.against_column)
        options = dataclasses.replace(options, against_settings=against.settings)
        job = open_(
            files.named(inputs), files.named(against.against) if against.against else None, search, options, **more
        )
        self.watch(files_among(job.readers))
        if self._compiles and not (search.exhaustive or search.weighted or search.estimate or search.identical):
            from gpuoph._cli import compiling

            self._exits.enter_context(compiling.search_in_child())
        if job.stored:
            self.require_agreement(job.stored.scheme, "the stored signatures were")
            if held_by(job.inputs) == "texts" and (rule := job.hashing.shingling.rule) != search.shingling.rule:
                self._imposed = f", under text rule {rule} as the stored signatures were"
        return job

    def say(self, line: str) -> None:
        """Part of the summary."""
        self._end_bar()
        if not self._common.quiet:
            print(printable(without_secrets(line)), file=sys.stderr)

    def __enter__(self) -> Self:
        self._limit.__enter__()
        logging.getLogger("gpuoph").disabled = self._common.quiet
        self._show_warning, warnings.showwarning = warnings.showwarning, self._show_as_note
        return self

    def __exit__(self, *exception: object) -> None:
        self._end_bar()
        warnings.showwarning = self._show_warning
        logging.getLogger("gpuoph").disabled = False
        self._exits.close()
        self._limit.__exit__()

    def _show_as_note(self, message: Warning | str, *place: Any, **more: Any) -> None:
        self.notes(str(message))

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
        self._bar.update(
            self._bar.task_ids[0], completed=self._bytes_before.get(id(reader.source), 0) + reader.source.bytes_read
        )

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
            kinds = dict.fromkeys(one.described for one in files_among(readers))
            read_as = "; ".join(list(kinds)[:5])
            self.say(f"{outcome} (read as {read_as}{self._imposed}) in {self._seconds:.2f} s")
