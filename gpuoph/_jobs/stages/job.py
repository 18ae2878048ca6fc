"""A job: the readers on both sides, and the user's options, checked against each other."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._core.text_rules import Shingling, takes_texts
from gpuoph._hashing.scheme import WEIGHTED, require_same
from gpuoph._hashing.settings import Hashing, hashing_for
from gpuoph._hashing.signatures import Signatures
from gpuoph._io.locations import locate
from gpuoph._jobs.stages import second_input
from gpuoph._jobs.stages.preference import Preference
from gpuoph._jobs.stages.read import template_of
from gpuoph._jobs.stages.second_input import Against
from gpuoph._jobs.stages.stored import Store, StoredRows
from gpuoph._readers.files import as_files
from gpuoph._readers.opening import open_data
from gpuoph._readers.options import ReadOptions
from gpuoph._readers.reader import FileReader, Reader, files_among, held_by
from gpuoph._search.accuracy import AccuracyWarner
from gpuoph._search.index.lsh import LSHIndex
from gpuoph._search.options import SearchOptions


@dataclasses.dataclass(frozen=True)
class Job:
    """The readers and options of a job. Rows are numbered through `against` and then through `inputs`."""

    against: Sequence[Reader]
    inputs: Sequence[Reader]
    hashing: Hashing
    search: SearchOptions
    preference: Preference = dataclasses.field(default_factory=Preference)
    stored: StoredRows | None = None  # in place of `against`
    against_names: tuple[str, ...] = ()  # the files, folders and patterns of either, as the user gave them
    against_columns: tuple[str, ...] = ()

    @property
    def readers(self) -> list[Reader]:
        return [*self.against, *self.inputs]

    @property
    def files(self) -> list[FileReader]:
        """Return the readers of all the files that the job reads, with those of stored signatures."""
        stores = self.stored.stores if self.stored else []
        return files_among([*self.readers, *(store for store in stores if isinstance(store, Reader))])

    @property
    def index_folders(self) -> list[str]:
        return [store for store in self.stored.stores if isinstance(store, str)] if self.stored else []

    @property
    def options(self) -> ReadOptions:
        return (self.inputs or self.against)[0].options


def warner_for(options: ReadOptions) -> AccuracyWarner:
    return AccuracyWarner(options.reporter.notify)


def _stored_in(against: Sequence[Store], data_are_signatures: bool, search: SearchOptions) -> StoredRows | None:
    """Return the stored rows in `against`, or None if it has rows of the same kind as the data."""
    stores = [store for store in against if not isinstance(store, Reader) or store.holds == "signatures"]
    if not stores or (data_are_signatures and all(isinstance(store, Reader) for store in stores)):
        return None
    if any(isinstance(store, Reader) and store.holds not in (None, "signatures") for store in against):
        raise InputError("an index or signatures, and original data, cannot both be compared with in one run")
    if search.components or search.exhaustive:
        wanted = "components" if search.components else "an exhaustive search, shrink, or any measure but Jaccard,"
        raise InputError(f"{wanted} would need the other rows themselves, not an index or signatures of them")
    return StoredRows(stores, search.threshold, search.backend)


def _shingling_for(known: StoredRows, inputs: Sequence[Reader], asked: Shingling) -> Shingling:
    """Return the shingling with which the stored rows were made, since the inputs must be read alike."""
    scheme, holds = known.scheme, held_by(inputs)
    if scheme is None or not any(reader.holds for reader in inputs):
        return asked
    if holds == "signatures":
        require_same(scheme, next(reader.template.scheme for reader in inputs if reader.holds))
        return asked
    if (holds == "texts") != takes_texts(scheme):
        raise InputError(f"the data holds {holds}, but the stored signatures were not made from {holds}")
    theirs = Shingling.of(scheme)
    for name, ours, usual, stored in (
        ("shingle", asked.size, Shingling.size, theirs.size),
        ("unit", asked.unit, Shingling.unit, theirs.unit),
    ):
        if ours != stored and (ours != usual or stored == "token"):
            raise InputError(f"the stored signatures were made with {name} {stored}, but this is {name} {ours}")
    return theirs


def _planned(others: Sequence[Store], inputs: Sequence[Reader], search: SearchOptions, shingling: Shingling) -> Job:
    """Plan a job's hashing. Saved signatures decide k, and as `others` the shingling too."""
    if known := _stored_in(others, held_by(inputs) == "signatures", search):
        if known.scheme and held_by(inputs) != "signatures" and (known.scheme.kind == WEIGHTED) != search.weighted:
            raise InputError(
                f"the stored signatures were made {'without' if search.weighted else 'with'} weighted=True"
            )
        job = _planned([], inputs, search, _shingling_for(known, inputs, shingling))
        if search.text_rule not in (None, rule := job.hashing.shingling.rule):
            raise InputError(f"the stored signatures were made with text_rule {rule}, not {search.text_rule}")
        return dataclasses.replace(job, stored=known)
    against = [store for store in others if isinstance(store, Reader)]
    readers, hashing = [*against, *inputs], hashing_for(search.scheme, search.backend).for_texts(shingling)
    if held_by(readers) == "signatures":
        template = template_of(readers, hashing)
        if not isinstance(template, Signatures):
            raise InputError("signatures cut to b bits are too coarse to search; give the original data")
        if not search.estimate:
            raise InputError("signatures allow only estimates: pass estimate=True, or give the original data")
        if search.weighted and template.scheme.kind != WEIGHTED:
            raise InputError("these signatures were made without weights; give the original data")
        search = dataclasses.replace(search, k=template.scheme.k)
    return Job(against, inputs, hashing, search)


def _names_of(against: Any) -> tuple[str, ...]:
    """Return names for the files in `against` that are the same from any working folder."""
    named = as_files(against)
    return tuple(str(locate(name).resolve()) for name in named.paths) if named else ()


def for_search(options: ReadOptions, search: SearchOptions) -> ReadOptions:
    return options.for_unit(search.unit).with_policy(
        backend=search.backend,
        weighted=search.weighted,
        identical=search.identical,
        least_share=max(0.2, (1 - search.threshold) / (1 + search.threshold)),
    )


def open_job(data: Any, against: Against, search: SearchOptions, options: ReadOptions, priority: Any = None) -> Job:
    """Open the data of a search for pairs or duplicates."""
    if data is None:
        raise InputTypeError("data must be texts, sets or signatures, got None")
    preference = Preference.of(priority)
    options = for_search(options, search).with_input(priority_columns=preference.columns)
    options = options.with_policy(needs_host_texts=preference.needs_lengths or search.identical)
    others = second_input.open_against(against, options)
    options = second_input.for_data(options, others)
    if options.policy.meets_signatures and (options.input.within or search.identical):
        wanted = f"within={options.input.within[0]!r}" if options.input.within else "identical=True"
        raise InputError(f"{wanted} would need the other rows themselves, not an index or signatures of them")
    inputs = open_data(data, options)
    second_input.agree(inputs, others)
    job = _planned(others, inputs, search, search.shingling)
    for reader in job.inputs:
        if preference.columns and reader.holds and not reader.selection.priorities:
            raise InputError(
                f"{reader.title} has no columns, so {preference.columns[0]!r} cannot decide which rows to keep"
            )
    return dataclasses.replace(
        job, preference=preference, against_names=_names_of(against.data), against_columns=against.columns
    )


def _open_exact(
    data: Any, against: Against, search: SearchOptions, options: ReadOptions, theirs: ReadOptions, way_out: str = ""
) -> Job:
    """Open the data of a search that needs the rows themselves. Each side takes our column if it has it."""
    stores = second_input.open_against(against, theirs)
    others = [store for store in stores if isinstance(store, Reader)]
    if len(others) < len(stores) or isinstance(data, LSHIndex):
        raise InputTypeError("this needs the texts or sets themselves, not an index of them")
    wanted = ", ".join(options.input.column).casefold()
    is_taken = not against.columns and any(reader.column.casefold() == wanted for reader in others)
    options = options.with_input(column_is_optional=is_taken and against.may_take_our_column)
    readers = open_data(data, second_input.for_data(options, others))
    if not search.estimate and any(reader.holds == "signatures" for reader in (*others, *readers)):
        raise InputTypeError(f"this needs the texts or sets themselves, not their signatures{way_out}")
    second_input.agree(readers, others)
    held_by([*others, *readers])
    hashing = hashing_for(search.scheme, search.backend).for_texts(search.shingling)
    return Job(others, readers, hashing, search, against_names=_names_of(against.data), against_columns=against.columns)


def open_containment_job(documents: Any, items: Against, search: SearchOptions, options: ReadOptions) -> Job:
    options = for_search(options, search).with_policy(keeps_columns_apart=False)
    ours, theirs = options.with_policy(reads_every_text=True), options.with_policy(splits_fields=True)
    return _open_exact(documents, items, search, ours, theirs)


def open_neighbors_job(data: Any, queries: Against, search: SearchOptions, options: ReadOptions) -> Job:
    """Open the data of a neighbour search. The queries are what is looked for, so they become the job's inputs."""
    options = for_search(options, search).with_policy(keeps_columns_apart=False)
    job = _open_exact(data, queries, search, options, options, ", or estimate=True")
    return dataclasses.replace(job, against=job.inputs, inputs=job.against) if job.against else job
