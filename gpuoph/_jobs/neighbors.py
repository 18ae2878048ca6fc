"""What are each row's nearest neighbours?"""

from gpuoph._base.arrays import HostArray
from gpuoph._jobs.stages import doubts
from gpuoph._jobs.stages.collect import collect
from gpuoph._jobs.stages.job import Job
from gpuoph._jobs.stages.read import Batches
from gpuoph._search.neighbors import nearest


def find(job: Job, n: int) -> tuple[HostArray, HostArray]:
    """Among the rows of `against` if there is one, and otherwise among the other inputs."""
    corpus, rows = collect(job, Batches(job.readers))
    doubts.check_rows(job, rows.n_empty, len(corpus))
    n_indexed = rows.n_against if job.against else len(corpus)
    return nearest(corpus.sets(), n_indexed, bool(job.against), n, job.search.backend)
