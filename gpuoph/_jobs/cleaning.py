"""From files to files: de-duplication and decontamination, in one process or on a cluster."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from gpuoph._base import strings
from gpuoph._jobs import containment, duplicates, marks, records, reruns, review, spreading
from gpuoph._jobs.drops import Decision
from gpuoph._jobs.matching import Matching
from gpuoph._jobs.records import Outputs, Writer
from gpuoph._readers.reading import files_among
from gpuoph._writers import report_file, review_page


class Engine(NamedTuple):
    """What does the steps that read everything."""

    decide: Callable[[Matching], Decision] = duplicates.decide
    scan: Callable[[Matching], containment.Result] = containment.scan
    spread: spreading.Spread = spreading.on_threads
    # Entered for the whole job. It raises if those who do the steps cannot reach the inputs or the kept records.
    reaching: Callable[[Matching, str], AbstractContextManager[object]] = lambda matching, output: nullcontext()


def require_possible(matching: Matching, outputs: Outputs) -> None:
    """Fail before the work, not after it."""
    records.require_possible(files_among(matching.inputs), files_among(matching.against), outputs.kept)
    _mark_names(matching, outputs)
    if outputs.review:
        review_page.require_engine()


def _mark_names(matching: Matching, outputs: Outputs) -> dict[str, str] | None:
    has_against = bool(matching.against or matching.remembered)
    return marks.names_for(files_among(matching.inputs), has_against) if outputs.mark else None


def _report(matching: Matching, decision: Decision) -> report_file.Columns:
    drops, known = decision.drops, matching.remembered
    side, every = drops.in_against.astype(np.uint8), np.arange(len(drops))
    columns: report_file.Columns = {"row": drops.rows, "duplicate_of": drops.originals, "similarity": drops.similarity}
    if matching.against or known:
        columns["duplicate_in"] = strings.from_tokens(["input", "against"]), side
    if known:
        columns["similarity_is"] = strings.from_tokens(["exact", "estimate"]), side | matching.search.estimate
    if decision.has_names or (known and known.has_names):
        columns |= {"id": (drops.names, every), "duplicate_of_id": (drops.original_names, every)}
    return columns


def deduplicate(matching: Matching, outputs: Outputs, notes: Sequence[str], engine: Engine) -> Decision:
    """`notes` gathers what the user is told meanwhile."""
    with engine.reaching(matching, outputs.kept):
        return _deduplicate(
            reruns.without_own_output(matching, outputs.kept, _mark_names(matching, outputs)), outputs, notes, engine
        )


def _deduplicate(matching: Matching, outputs: Outputs, notes: Sequence[str], engine: Engine) -> Decision:
    decision = engine.decide(matching)
    duplicates.check(matching, decision)
    shares = marks.shares(decision.drops.rows, decision.counts[len(matching.against) :])
    if names := _mark_names(matching, outputs):
        shares = [marks.marked(share, decision.drops, names) for share in shares]
    beside: dict[str, Writer] = {}
    if outputs.report:
        beside[outputs.report] = functools.partial(report_file.write, columns=_report(matching, decision))
    if outputs.review:
        page = review.page(matching, decision, list(notes), engine.spread)
        beside[outputs.review] = functools.partial(review_page.write, page=page)
    records.write(matching, shares, outputs.kept, beside, engine.spread)
    return decision


def decontaminate(matching: Matching, outputs: Outputs, engine: Engine) -> containment.Result:
    with engine.reaching(matching, outputs.kept):
        return _decontaminate(matching, outputs, engine)


def _decontaminate(matching: Matching, outputs: Outputs, engine: Engine) -> containment.Result:
    result = engine.scan(matching)
    containment.check(matching, result)
    beside: dict[str, Writer] = {}
    if outputs.report:
        beside[outputs.report] = functools.partial(report_file.write, columns=containment.report(matching, result))
    records.write(
        matching, marks.shares(np.unique(result.found.document), result.counts), outputs.kept, beside, engine.spread
    )
    return result
