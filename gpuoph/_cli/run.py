"""One run of a command: its inputs, its scheme, and what it tells the user."""

import dataclasses
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any, Self

from gpuoph import _threads
from gpuoph._cli.options import Common, Variant
from gpuoph._errors import printable
from gpuoph._files import sources
from gpuoph._files.output import require_distinct
from gpuoph._files.reading import Reader, ReadOptions
from gpuoph._hashers import OnePermutationHasher, hasher_for
from gpuoph._jobs.inputs import Hashing, held_by, open_all, template_of
from gpuoph._scheme import K_PERMUTATION, Scheme
from gpuoph._text import rule

_SECONDS_BEFORE_BAR = 0.2


class Run:
    def __init__(self, common: Common, variant: Variant | None = None, usual_k: int = 256) -> None:
        self._common, self._started, self._limit = common, time.perf_counter(), _threads.Limit(common.threads)
        self._said: set[str] = set()
        self._bar: Any = None
        self._bytes_before: dict[int, int] = {}
        self._total_bytes = 0
        self._outputs: Sequence[str | None] = ()

        given = {"k": common.k, "seed": common.seed, **dataclasses.asdict(variant or Variant())}
        given |= {"shingle": common.shingle, "unit": common.unit}
        self._given: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        if "n_features" in self._given:
            self._given["universe"] = OnePermutationHasher(n_features=self._given.pop("n_features")).scheme.universe
        settings: dict[str, Any] = {"k": usual_k, "shingle": 5, "unit": "word"} | self._given
        self.scheme = Scheme(**settings)
        if self.scheme.kind == K_PERMUTATION and {"universe", "n_permutations", "bins"} & set(self._given):
            raise ValueError("--n-features, --n-permutations and --bins do not apply to --kind k-permutation")
        self.hashing = self.hashing_for(self.scheme)

    def hashing_for(self, scheme: Scheme) -> Hashing:
        shingle, unit = rule.checked(5 if scheme.shingle is None else scheme.shingle, scheme.unit or "word")
        return Hashing(hasher_for(scheme, self._common.backend), shingle, unit)

    def require_agreement(self, scheme: Scheme, owner: str) -> None:
        for name, value in self._given.items():
            if getattr(scheme, name) != value:
                raise ValueError(f"{owner} made with {name} {getattr(scheme, name)}, but {name} {value} was asked for")

    def open(self, names: Sequence[str], outputs: Sequence[str | None], needs_labels: bool = False) -> list[Reader]:
        """May be called again for more inputs."""
        common, found = self._common, sources.find(names)
        require_distinct(outputs, [source.path for source in found])
        shared = {name: value for name, value in vars(common).items() if name in ReadOptions.__annotations__}
        options = ReadOptions(
            **shared,
            header=not common.no_header,
            quotes=not common.no_quotes,
            needs_labels=needs_labels,
            notify=self.notify,
        )
        readers = open_all(found, options)
        if held_by(readers) == "signatures":
            self.require_agreement(template_of(readers, self.hashing).scheme, "the signatures were")
        for reader in readers:
            self._bytes_before[id(reader)] = self._total_bytes
            self._total_bytes += reader.source.size
        self._outputs = outputs
        return readers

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
        if message not in self._said:
            self._said.add(message)
            print(f"gpuoph: note: {printable(message)}", file=sys.stderr)

    def progress(self, reader: Reader) -> None:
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
            kinds = dict.fromkeys(one.FORMAT + f", column {one.column!r}" * bool(one.column) for one in readers)
            read_as = "; ".join(list(kinds)[:5])
            print(printable(f"{outcome} (read as {read_as}) in {self._seconds:.2f} s"), file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")
