"""Telling the user when a result is likely not what they meant, why, and the way out. The result itself stands."""

import numpy as np

from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import counted
from gpuoph._jobs.stages.drops import Drops
from gpuoph._jobs.stages.job import Job
from gpuoph._readers.policies.guessing import is_exchange_name
from gpuoph._readers.reader import held_by
from gpuoph._readers.records import dotted, folded, listing
from gpuoph._readers.values.doubts import of_empty_rows, of_values

_FEW_SYMBOL_ROWS = 0.05  # of the dropped rows: prose has a stray > or * in about one in 400
_FEW_ROWS = 20  # which are more likely an example than data
_TOKENS = {"word": "word", "code": "word", "char": "character"}


def check_short_texts(job: Job, n_short: int, n_rows: int) -> None:
    shingling, options = job.hashing.shingling, job.options
    wants_equal_rows = job.search.threshold == 1 and not job.search.measure.is_dot
    if n_short < max(_FEW_ROWS, n_rows / 2) or held_by(job.readers) != "texts" or wants_equal_rows:
        return
    is_uncertain = any(reader.reading.doubt for reader in job.readers)  # which has been said
    if shingling.size > (3 if shingling.unit == "char" else 1) and not is_uncertain:
        characters = "unit='char' and shingle=3"
        options.reporter.notify(
            f"most texts are too short for shingles of {shingling.size}: one changed {_TOKENS[shingling.unit]} can "
            f"leave two of them nothing in common. For names and titles, pass {characters}"
        )


def check_values(job: Job) -> None:
    """Warn of values that do not count, unless the way of reading is uncertain, which has been said."""
    reader = next((reader for reader in job.inputs if reader.holds == "sets"), None)
    if not reader or job.search.weighted or any(other.reading.doubt for other in job.readers):
        return
    if job.hashing.shingling.unit != "token" and (
        note := of_values(reader.sample_rows(), job.search.measure, job.options)
    ):
        job.options.reporter.notify(note)


def check_rows(job: Job, n_empty: int, n_rows: int, n_short: int = 0) -> None:
    if note := of_empty_rows(n_empty, n_rows, job.inputs[0].column if job.inputs else ""):
        job.options.reporter.notify(note)
    check_short_texts(job, n_short, n_rows - n_empty)
    check_values(job)


def check_symbols(job: Job, n_differing: int, n_dropped: int) -> None:
    if n_differing > _FEW_SYMBOL_ROWS * n_dropped:
        rows = counted(n_differing, "dropped row") + (" differs" if n_differing == 1 else " differ")
        code, identical = "unit='code'", "identical=True"
        job.options.reporter.notify(
            f"{rows} from the kept one in symbols such as + or #, or in letter case, which words leave out; for source "
            f"code, formulas and mathematics, pass {code}; for addresses and names, {identical}"
        )


def check_separated_copies(job: Job, count: int) -> None:
    selection = job.inputs[0].selection
    main, *others = map(dotted, (*(selection.weighed or selection.content.paths), *selection.alike))
    if count and others and not is_exchange_name(folded(main)):  # many questions may well be on one passage
        rows = counted(count, "row") + (" has" if count == 1 else " have")
        job.options.reporter.notify(
            f"{rows} the same {main!r} as another, and stayed for differing in {listing(others)}; to go by {main!r} "
            f"alone, pass column={main!r}"
        )


def check_other_columns(job: Job, drops: Drops) -> None:
    selection, options = job.inputs[0].selection, job.options
    if selection.watched and (count := int(drops.other_label.sum())):
        rows, label = counted(count, "dropped row") + (" has" if count == 1 else " have"), dotted(selection.watched)
        options.reporter.notify(f"{rows} another {label!r} than the kept one; within={label!r} keeps both")
    if selection.ignored_media and len(drops):
        within = f"within={selection.ignored_media[0]!r}"
        options.reporter.notify(
            f"rows were dropped whatever their {listing(selection.ignored_media)}; {within} compares that too"
        )
    if job.stored and drops.in_against.any() and (columns := [*selection.within, *selection.alike]):
        options.reporter.notify(
            f"signatures hold only {job.inputs[0].column!r}, so rows that match stored ones were dropped whatever "
            f"their {listing(map(dotted, columns))}; compare with the data itself to keep them"
        )


def check_drops(job: Job, drops: Drops, n_rows: int) -> None:
    if not _is_nearly_all(job, len(drops), n_rows):
        return
    options, column = job.options, job.inputs[0].column
    if drops.in_against.mean() > 0.5:
        cause = "they are in the data that they were compared with, so the input itself may be part of that"
    elif np.unique(drops.originals, return_counts=True)[1].max() > len(drops) / 4 or len(drops) > 0.99 * n_rows:
        what = f"{column!r}, which may be a label or a template; column= names another"
        cause = f"many are alike in {what}" if column else "many are the same row, or share a template"
    elif np.median(drops.similarity) < 0.7:
        cause = f"the threshold of {job.search.threshold} may be too low"
    else:
        cause = "the input may hold the same files several times"
    options.reporter.notify(f"{len(drops):,} of {counted(n_rows, 'row')} are duplicates: {cause}")


def check_contained(job: Job, items: HostArray, n_dropped: int, n_rows: int) -> None:
    if job.options.policy.copies_records and _is_nearly_all(job, n_dropped, n_rows):
        counts = np.bincount(items)
        is_one = counts.max() > n_dropped / 2
        cause = (
            f"item {counts.argmax()} is in most, so it may be a stock phrase"
            if is_one
            else "the benchmark may hold the input itself"
        )
        job.options.reporter.notify(f"{n_dropped:,} of {counted(n_rows, 'row')} contain an item: {cause}")


def _is_nearly_all(job: Job, n_dropped: int, n_rows: int) -> bool:
    return n_dropped >= max(20, 0.9 * n_rows) or (job.options.policy.copies_records and 0 < n_dropped == n_rows)
