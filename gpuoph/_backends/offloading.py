"""When an exact search runs on a GPU, and how its rows get there. The result is the same either way."""

from collections.abc import Callable
from typing import TypeVar

from gpuoph._backends import dispatch
from gpuoph._backends.contract import GpuBackend
from gpuoph._base import threads
from gpuoph._core import weights
from gpuoph._core.costs import LEAST_OFFLOADED_SEARCH_NS, TILE_PAIR_NS, WEIGHT_PAIR_NS
from gpuoph._core.measures import Measure
from gpuoph._core.sets import DeviceSets, SetBatch

Result = TypeVar("Result")


def _use_of(sets: SetBatch) -> str:
    return "neighbors" if sets.values is None else "weighted neighbors"


def gpu_for(sets: SetBatch) -> GpuBackend:
    """Return the cuda back end, once it has passed its check for searching such rows."""
    return dispatch.gpu(_use_of(sets))


def uploaded(sets: SetBatch) -> DeviceSets:
    """Return host rows, which are ready for a search there, as the GPU searches them."""
    return gpu_for(sets).searchable(sets, dispatch.for_host("auto"))


def offloaded(
    sets: SetBatch, n_pairs: int, gpu: dispatch.Gpu, search: Callable[[DeviceSets], Result], must: bool = False
) -> Result | None:
    """Search so many pairs of host rows on the GPU, or return None to leave that to the CPU."""
    work = int(n_pairs * (TILE_PAIR_NS if sets.values is None else WEIGHT_PAIR_NS))
    is_short = work < LEAST_OFFLOADED_SEARCH_NS * threads.count()
    if is_short and not (must or dispatch.must_use_gpu(gpu.backend)):
        return None
    return gpu.attempt(_use_of(sets), work, lambda cuda: search(uploaded(sets)), must)


def with_weights_for(sets: SetBatch, measure: Measure) -> SetBatch:
    """Return what `for_measure` does, where the rows are. Unusual ones visit the host, which may refuse them."""
    if not isinstance(sets, DeviceSets):
        return weights.for_measure(sets, measure)
    ordered = dispatch.gpu("weighted neighbors").ordered_weights(sets, measure.multiplies)
    return uploaded(weights.for_measure(sets.to_host(), measure)) if ordered is None else ordered
