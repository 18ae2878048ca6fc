"""One run of a command: its inputs, its scheme, and what it tells the user."""

import contextlib
import dataclasses
import fnmatch
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import click

from gpuoph._base import stopping, threads
from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import DataWarning, InputError, Notes, Remark, cause_of, printable, without_secrets
from gpuoph._cli import flags
from gpuoph._cli.options import AgainstFlags, CommonFlags, VariantFlags
from gpuoph._cli.progress import Progress
from gpuoph._cli.summary import RunSummary
from gpuoph._core.text_rules import LATEST_RULE, Shingling
from gpuoph._hashing.scheme import ONE_PERMUTATION, WEIGHTED, Scheme, rounded_universe
from gpuoph._hashing.settings import hashing_for
from gpuoph._io.locations import locate, shown
from gpuoph._io.output import is_stream, require_distinct, require_writable
from gpuoph._jobs.stages import second_input, verdicts
from gpuoph._jobs.stages.job import Job
from gpuoph._jobs.stages.read import template_of
from gpuoph._readers import files, finding
from gpuoph._readers.formats import registry
from gpuoph._readers.options import InputOptions, Policy, ReadOptions, Reporter
from gpuoph._readers.reader import FileReader, Reader, files_among, held_by
from gpuoph._readers.values import agreement
from gpuoph._search.options import SearchOptions


def _of_shingling(shingling: Shingling) -> dict[str, Any]:
    return {"shingle": shingling.size, "unit": shingling.unit, "text_rule": shingling.rule}


def _names_in(settings: dict[str, Any], *keys: str) -> list[str]:
    values = (settings.get(key) or () for key in keys)
    return [name for value in values for name in ([value] if isinstance(value, str) else value)]


def _show(note: str) -> None:
    print(f"gpuoph: note: {printable(flags.worded(note))}", file=sys.stderr)


class Run:
    def __init__(
        self,
        common: CommonFlags,
        variant: VariantFlags | None = None,
        usual_k: int = 256,
        stores: bool = True,
        **reading: Any,
    ) -> None:
        """Set up a run. `stores` says that signatures are saved or loaded, so the defaults are every release's."""
        self._common, self._limit, self._progress = common, threads.Limit(common.threads), Progress(common.quiet)
        self.notes = Notes(_show, common.strict)
        self._exits = contextlib.ExitStack()
        context = click.get_current_context()
        self.summary = RunSummary(str(context.info_name), dict(context.params))
        self._outputs: Sequence[str] = ()
        self._imposed = ""

        given = {"k": common.k, "seed": common.seed, **dataclasses.asdict(variant or VariantFlags())}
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
        self.summary.settings |= {"k": self.scheme.k, "seed": self.scheme.seed, **_of_shingling(self.hashing.shingling)}
        said = {name: value for name, value in (vars(common) | reading).items() if name in InputOptions.__annotations__}
        needs: dict[str, Any] = {"needs_names": True} | {
            name: value for name, value in reading.items() if name not in said
        }
        self.options = ReadOptions(
            InputOptions(**said, header=not common.no_header, quotes=not common.no_quotes),
            Policy(**needs, backend=common.backend, weighted=self.hashing.is_weighted, keeps_signatures=stores),
            Reporter(self.notes, self._progress.update, self._progress.update_search, has_summary=True),
        ).for_unit(self.hashing.shingling.unit)

    def require_agreement(self, scheme: Scheme | None, owner: str) -> None:
        for name, value in self._given.items():
            if scheme and getattr(scheme, name) != value:
                raise InputError(f"{owner} made with {name} {getattr(scheme, name)}, but {name} {value} was asked for")

    def expect_outputs(self, *outputs: str, are_checked_later: bool = False) -> None:
        """Fail before the work, not after it."""
        self._outputs, self._progress.shares_screen = outputs, "-" in outputs and sys.stdout.isatty()
        for output in () if are_checked_later else set(outputs) - {"-"}:
            require_writable(output)

    def open(self, names: Sequence[str], options: ReadOptions | None = None) -> list[FileReader]:
        found = finding.find(names)
        require_distinct(self._outputs, [source.path for source in found])
        readers = registry.open_all(found, options or self.options)
        agreement.settle(readers)
        self.summary.inputs = readers
        return self.watch(readers)

    def watch(self, readers: list[FileReader]) -> list[FileReader]:
        """Check the scheme of any signatures, and tell the progress bar of the readers' files before they are read."""
        if held_by(readers) == "signatures":
            self.require_agreement(template_of(readers, self.hashing).scheme, "the signatures were")
        self._progress.expect(source for reader in readers for source in reader.sources)
        return readers

    def search(self, **settings: Any) -> SearchOptions:
        scheme, rule = self.scheme, self._common.text_rule
        shared: dict[str, Any] = {
            "k": scheme.k,
            "seed": scheme.seed,
            "shingle": scheme.shingle,
            "unit": scheme.unit,
            "text_rule": rule,
            "n_permutations": scheme.n_permutations,
        }
        if measure := settings.get("measure"):
            self.summary.settings["measure"] = measure.as_setting()
        return SearchOptions(**shared | settings, backend=self.hashing.backend, weighted=self.hashing.is_weighted)

    def job(
        self,
        open_: Callable[..., Job],
        inputs: Sequence[str],
        against: AgainstFlags,
        search: SearchOptions,
        **more: Any,
    ) -> Job:
        other = files.named(against.against) if against.against else None
        theirs = second_input.Against(other, against.against_column, against.settings, may_take_our_column=False)
        job = open_(files.named(inputs), theirs, search, self.options.with_columns(self.options.input.column), **more)
        self.summary.inputs, self.summary.against = files_among(job.inputs), files_among(job.against)
        self.summary.settings |= {name: getattr(job.search, name) for name in ("k", "seed", "threshold")}
        self.summary.settings |= _of_shingling(job.hashing.shingling)
        if "n_permutations" in self._given and not (search.estimate or job.stored):
            raise InputError("--n-permutations is for estimates, and this search is exact; leave it out")
        self.watch(files_among(job.readers))
        if job.stored:
            self.require_agreement(job.stored.scheme, "the stored signatures were")
            if held_by(job.inputs) == "texts" and (rule := job.hashing.shingling.rule) != search.shingling.rule:
                self._imposed = f", under text rule {rule} as the stored signatures were"
        return job

    def note_drops(self, job: Job, counts: Sequence[int], dropped: HostArray) -> None:
        """Record each reader's number of rows, and how many it lost. `dropped` has the inputs' rows in order."""
        for reader, count in zip(job.readers, counts, strict=True):
            reader.n_rows = count
        self.summary.dropped = [len(share.dropped) for share in verdicts.shares(dropped, counts[len(job.against) :])]

    def say(self, line: str) -> None:
        """Print a line of the summary to standard error, unless the run is quiet."""
        self._progress.end()
        if not self._common.quiet:
            print(printable(without_secrets(line)), file=sys.stderr)

    def _require_room_for_summary(self, output: str) -> None:
        """Raise if the summary would replace a file of the job's. This comes first, as errors are summarised too."""
        others = _names_in(self.summary.settings, "output", "dropped", "report", "review")
        if output == "-" and "-" in others:
            raise InputError("the summary and another output cannot both go to standard output")
        given = _names_in(self.summary.settings, "inputs", "queries", "against", "folder")
        for name in others:
            require_distinct([output, name], [])
        if output != "-":
            path = locate(output).resolve()
            for name in given:
                is_within = locate(name).resolve() in (path, *path.parents) and not path.name.startswith((".", "_"))
                if is_within or fnmatch.fnmatch(str(path), str(locate(name).resolve())):
                    raise InputError(f"{shown(output)} would be among the inputs; write the summary elsewhere")
            registry.require_fitting_name(output, "json")
            is_in_new_folder = any(locate(name).resolve() == path.parent for name in others if name != "-")
            if not is_in_new_folder:
                require_writable(output)

    def _withdraw_summary(self, output: str) -> None:
        """Mark as failed any summary that `old_summary` had to leave, such as a compressed or a remote one."""
        try:
            is_there = not is_stream(output) and locate(output).exists()
        except PermissionError:  # one may have the right to write and not to look
            is_there = True
        if is_there:
            self.summary.write(output, [], 0, "the run has not ended: it is under way, or was stopped")

    def __enter__(self) -> Self:
        if self._common.summary:
            self._require_room_for_summary(self._common.summary)
            self._withdraw_summary(self._common.summary)
        self._limit.__enter__()
        logging.getLogger("gpuoph").disabled = self._common.quiet
        self._show_warning, warnings.showwarning = warnings.showwarning, self._show_as_note
        self._exits.enter_context(warnings.catch_warnings(action="always", category=DataWarning))
        self._progress.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._progress.end()
        self._exits.close()
        warnings.showwarning = self._show_warning
        logging.getLogger("gpuoph").disabled = False
        self._limit.__exit__()
        if self._common.summary:
            cause = error and (cause_of(error) if isinstance(error, Exception) else "stopped by a signal")
            with contextlib.suppress(*[OSError, stopping.Stop] * bool(error)):
                self.summary.write(self._common.summary, self.notes.said, self._progress.seconds, cause or None)

    def _show_as_note(self, message: Warning | str, *location: Any, **more: Any) -> None:
        self.notes(str(message) if isinstance(message, DataWarning) else Remark(message))

    def summarise(self, readers: Sequence[Reader], outcome: str, **results: float) -> None:
        """Print the outcome and how the input was understood, so that a wrong guess does not go unseen."""
        self.summary.results = results
        read_as = "; ".join(list(dict.fromkeys(reader.described for reader in files_among(readers)))[:5])
        self.say(f"{outcome} (read as {read_as}{self._imposed}) in {self._progress.seconds:.2f} s")
