"""A linear model on a Dask collection. Each partition's codes stay with its worker, and only sums travel."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from dask import delayed

from gpuoph._base import threads
from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import InputError, warn_of_data
from gpuoph._core.codes import Codes
from gpuoph._hashing.scheme import Scheme
from gpuoph._hashing.settings import Hashing
from gpuoph._jobs.cluster import collections
from gpuoph._jobs.cluster.session import Session
from gpuoph._jobs.learning import content_of, read_codes
from gpuoph._learning import columns
from gpuoph._learning.features import Features
from gpuoph._learning.loss import RowLoss, Targets
from gpuoph._readers.options import ReadOptions, ignore
from gpuoph._readers.values import agreement

_ADDED_AT_ONCE = 8  # sums, by one task


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    with threads.Limit(1):  # Dask's own threads and processes fill the cores
        return function(*arguments)


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    return delayed(_on_one_thread, pure=False)(function, *arguments)


def _features_of(opener: collections.Opener, hashing: Hashing, b: int, fitted: Scheme | None, block: Any) -> Any:
    readers = opener.readers(block, ignore)
    return Features(read_codes(readers, hashing, b, fitted).codes, hashing.backend) if readers else None


def _n_rows(features: Features | None) -> int:
    return features.codes.n_rows if features else 0


class Partitions:
    """A collection's rows as features on the workers, less its empty partitions."""

    def __init__(self, collection: Any, options: ReadOptions, hashing: Hashing, b: int, fitted: Scheme | None) -> None:
        self.session, self.k, self.b = Session(None, warn_of_data), hashing.scheme.k, b
        blocks = collections.blocks_of(collection)
        sample = collections.sample_of(blocks, options, self.session)
        options = collections.settled_by(sample, options, self.session)
        if options.policy.wants == "texts" and not (fitted and fitted.unit):
            raise InputError("these rows are texts, but a classifier on Dask takes sets or a matrix")
        opener = collections.Opener(options.with_reporter(notify=ignore), None)
        agreement.settle(readers := opener.readers(sample, ignore))  # which matches columns with the fitted ones
        self.content = content_of(readers)
        if self.content:
            opener = opener._replace(selection=readers[0].selection)
        read = delayed(functools.partial(_features_of, opener, hashing, b, fitted), traverse=False)
        every = self.session.persist(*(_task(read, block) for block in blocks))
        counts = self.session.compute(*(_task(_n_rows, features) for features in every))
        self.features = [features for features, count in zip(every, counts, strict=True) if count]
        self.counts = [count for count in counts if count]

    def sent(self, value: Any) -> Any:
        """Return a value for tasks to share. A cluster gets it apart from the graph, which it would keep."""
        client = self.session.client
        return client.scatter([value], hash=False)[0] if client else delayed(value, traverse=False)

    def times(self, weights: HostArray) -> HostArray:
        """Return the features times the weights."""
        shared = self.sent(weights)
        parts = self.session.compute(*(_task(Features.times, features, shared) for features in self.features))
        return np.concatenate([np.zeros((0, weights.shape[1])), *parts])


def _aimed(loss: RowLoss, direction: HostArray) -> RowLoss:
    twin = loss.copy()
    twin.aim(direction.copy())
    return twin


def _moved(loss: RowLoss, steps: HostArray) -> tuple[RowLoss, tuple[HostArray, HostArray]]:
    twin = loss.copy()
    return twin, twin.move(steps)


def _weighted_curvatures(loss: RowLoss, share: float) -> tuple[HostArray, float]:
    curvatures, mean_value = loss.curvatures()
    return curvatures, share * mean_value


def _added(*parts: Any) -> list[Any]:
    return [functools.reduce(operator.add, addends) for addends in zip(*parts, strict=True)]


class ClusterLoss:
    """The solver's `Loss`, as the sum of each partition's. A task never changes its input, as Dask may run it again."""

    def __init__(self, rows: Partitions, targets: Targets, has_intercept: bool) -> None:
        self._rows, self._session, self.intercept_row = rows, rows.session, rows.k << rows.b
        ends = np.cumsum(rows.counts)
        self._losses = []
        for features, span in zip(rows.features, map(slice, ends - rows.counts, ends), strict=True):
            part = rows.sent(targets._replace(classes=targets.classes[span], costs=targets.costs[span]))
            self._losses.append(_task(RowLoss, features, part, has_intercept))

    def _total(self, parts: list[Any]) -> list[Any]:
        """Add up the partitions' results, in a tree whose shape does not depend on the workers."""
        while len(parts) > _ADDED_AT_ONCE:
            starts = range(0, len(parts), _ADDED_AT_ONCE)
            parts = [_task(_added, *parts[start : start + _ADDED_AT_ONCE]) for start in starts]
        return list(map(np.array, self._session.compute(_task(_added, *parts))[0]))

    def aim(self, direction: HostArray) -> HostArray:
        shared = self._rows.sent(direction.copy())
        self._losses = self._session.persist(*(_task(_aimed, loss, shared) for loss in self._losses))
        columns.round_to_fixed_point(direction[: self.intercept_row], Codes.weight_bits_for(self._rows.k))
        return direction

    def derivatives(self, steps: HostArray) -> HostArray:
        return np.array(self._total([_task(RowLoss.derivatives, loss, steps) for loss in self._losses]))

    def move(self, steps: HostArray) -> tuple[HostArray, HostArray]:
        moved = self._session.persist(*(_task(_moved, loss, steps) for loss in self._losses))
        self._losses = [pair[0] for pair in moved]
        value, change = self._total([pair[1] for pair in moved])
        return value, change

    def curvatures(self) -> tuple[HostArray, float]:
        shares = np.divide(self._rows.counts, sum(self._rows.counts))
        parts = [_task(_weighted_curvatures, *pair) for pair in zip(self._losses, shares, strict=True)]
        curvatures, mean_value = self._total(parts)
        return curvatures, float(mean_value)
