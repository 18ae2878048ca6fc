"""What the report runs, with the most valuable first."""

from collections.abc import Sequence
from typing import NamedTuple

MINUTES = 7.5
STAGES = {"right": "Right", "hashing": "Hashing", "rest": "The rest", "choices": "Choices"}


class Part(NamedTuple):
    name: str
    stage: str
    function: str  # "module:name" of a function that takes a Record
    seconds: float = 60  # after which it makes way for later parts, or fails if it has been silent for half as long
    needs: tuple[str, ...] = ()  # packages without which it is skipped


Wave = Sequence[Part]  # parts that run side by side, so one that is timed has a wave to itself

_TEST_TOOLS = "pytest", "hypothesis", "pandas", "sklearn"
MACHINE = Part("machine", "", "report.machine:describe", 240)
WAVES: list[Wave] = [
    [Part("plain-rows", "hashing", "report.hashing:plain_rows", 90)],
    [Part("k-permutations", "hashing", "report.hashing:k_permutations")],
    [
        Part("newsgroups", "right", "report.right:newsgroups", 120),
        Part("doctor", "right", "report.programs:doctor", 150),
        Part("tests", "right", "report.programs:tests", 150, _TEST_TOOLS),
        Part("large-matrices", "right", "report.right:large_matrices", 150),
        Part("cupy-graph", "right", "report.right:cupy_graph", 120),
        Part("pytorch", "right", "report.pytorch:tensors_streams_and_graphs", 120, ("torch",)),
    ],
    [Part("scatter-reduce", "hashing", "report.rivals:scatter_reduce", needs=("torch",))],
    [Part("triton", "hashing", "report.rivals:triton", needs=("torch", "triton"))],
    [Part("host-data", "hashing", "report.hashing:host_data")],
    [Part("permutation-array", "hashing", "report.hashing:permutation_array")],
    [Part("skewed-rows", "hashing", "report.hashing:skewed_rows")],
    [
        Part("tests-full-grids", "right", "report.programs:tests_with_full_grids", 120, _TEST_TOOLS),
        Part("memcheck", "right", "report.programs:memcheck", 120),
        Part("synccheck", "right", "report.programs:synccheck", 120),
        Part("racecheck", "right", "report.programs:racecheck", 120),
    ],
    [Part("neighbors", "rest", "report.neighbors:beside_the_cpu")],
    [Part("weighted-neighbors", "rest", "report.neighbors:weighted_beside_the_cpu")],
    [Part("learning", "rest", "report.learning:beside_the_cpu")],
    [Part("signature-kernels", "rest", "report.kernels:of_signatures")],
    [Part("signature-rivals", "rest", "report.signature_rivals:beside_pytorch", needs=("torch",))],
    [Part("input-kernels", "rest", "report.kernels:of_input")],
    [Part("search-kernels", "rest", "report.kernels:of_search")],
    [Part("matrix-product", "rest", "report.neighbors:beside_a_matrix_product", needs=("torch",))],
    [Part("hashing-switches", "choices", "report.choices:of_hashing", 90)],
    [Part("other-switches", "choices", "report.choices:of_the_rest")],
]


def chosen(names: Sequence[str] | None) -> list[Wave]:
    """Return the waves with only the stages and parts that are named, or whole if none is."""
    waves = ([part for part in wave if not names or part.stage in names or part.name in names] for wave in WAVES)
    return [wave for wave in waves if wave]
