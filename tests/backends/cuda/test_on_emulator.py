"""Runs the tests that need a device in a process that has the emulated one, and compiles for every architecture."""

import re
import sys

import pytest

from gpuoph._backends import registry
from tests.helpers import python

pytestmark = pytest.mark.usefixtures("needs_emulator")
PYTEST = "-m", "pytest", "-q", "-p", "no:cacheprovider"
STORAGE = [
    {"HEAD": 8192, "TILE": 4096, "CHECKED": 1, "TEAM": 32, "TAILS": tails}
    | {"OFFSET": offset, "ID": id_, "ZEROS": zeros, "VALUE": value, "INFINITE": 0x7F800000 * (value == "u32")}
    for tails, offset, id_, zeros, value in [
        (0, "u32", "u32", "STORED", "u32"),
        (0, "u64", "u64", "STORED", "u128"),
        (1, "u64", "u64", "ABSENT", "u8"),
        (1, "u32", "u32", "MARKED", "u8"),
    ]
]
FORMS = {
    "one_permutation": [
        {"MODE": mode, "SHARED_BINS": shared, **storage, "N_PERMUTATIONS": 1, "LAZY": shared, "AHEAD": 0}
        for mode in ("COMPUTED", "SMALLER", "ARRAY", "GENERAL")
        for shared in (0, 1)
        for storage in STORAGE[: 2 + 2 * shared]
    ]
    + [
        {"MODE": "COMPUTED", "SHARED_BINS": 1, **STORAGE[0], "TEAM": team, "CHECKED": checks}
        | {"N_PERMUTATIONS": count, "LAZY": 1 - ahead, "AHEAD": ahead}
        for team, checks, count, ahead in [(256, 0, 1, 0), (256, 1, 4, 0), (32, 1, 1, 1), (32, 0, 4, 1), (32, 1, 16, 0)]
    ],
    "any_repeats": [{"ID": "u32"}, {"ID": "u64"}],
    "k_permutation": [{"PER_LANE": count, **storage} for count in (1, 2, 4, 8) for storage in STORAGE[:2]],
    "shingles": [
        {**STORAGE[3], "TAILS": tails, "ID": "u64" if unit == 3 else "u8", "ZEROS": "ABSENT", "UNIT": unit, "SIZE": 5}
        | {"RING": 64, "PER_LANE": 8, "TARGET": target, "N_PERMUTATIONS": count, "SHARED_BINS": int(team > 0)}
        | {"TEAM": 32 * max(team, 1)}
        for tails, unit, target, count, team in [
            (0, 0, "FIXED_BINS", 4, 1),
            (0, 2, "FIXED_BINS", 4, 8),
            (1, 2, "VARIABLE_BINS", 1, 0),
            (0, 1, "MEMBERS", 1, 0),
            (1, 3, "K_PERMUTATIONS", 1, 1),
        ]
    ],
    "check_weights": [{"OFFSET": "u32", "ID": "u32", "WEIGHT": "Half"}],
    "weighted": [
        {"OFFSET": "u64", "ID": "u64", "WEIGHT": kind, "STRIPS": 25, "GAP_BITS": 33, "CHECKED": checks}
        for kind, checks in (("Single", 0), ("double", 1))
    ],
    **{
        name: [{"QUERIES": queries, "BITS": bits, "GROUPS": groups} for queries, bits, groups in forms]
        for name, forms in (("best_matches", [(16, 0, 1), (4, 4, 6)]), ("pairwise_counts", [(1, 0, 1), (16, 1, 16)]))
    },
    "row_offsets": [{"LENGTH": "int"}, {"LENGTH": "i64"}],
    "pack": [{"BITS": 4, "ALIGNED": 1}, {"BITS": 16, "ALIGNED": 0}],
    **{name: [{"WEIGHTED": 0}, {"WEIGHTED": 1}] for name in ("count_postings", "allot_postings", "fill_postings")},
    "nearest": [{"WEIGHTED": 0, "LEVELS": count, "PAIRS": int(count == 8)} for count in (6, 8, 30)],
    "nearest_weighted": [{"WEIGHTED": 1, "PAIRS": 0}, {"WEIGHTED": 1, "PAIRS": 1}],
    "copy_runs": [{"ITEM": "u8", "LOWERS": 1}],
    "set_bits": [{"WRITES": 0}, {"WRITES": 1}],
    "take_rows": STORAGE[:2],
    "fill_codes": [{"CODE": "u8"}, {"CODE": "u16"}],
    **{
        name: [{"CODE": code, "IN_SHARED": shared} for code, shared in (("u8", 1), ("u16", 1), ("u16", 0))]
        for name in ("row_sums", "histogram")
    },
    "overlaps": [{"ESTIMATE": 0}, {"ESTIMATE": 1}],
    "expand": [{"INDEX": "int"}, {"INDEX": "i64"}],
}


@pytest.mark.timeout(900)
@pytest.mark.parametrize("marker", ["cuda", "emulated"])
def test_on_the_emulated_device(marker, bare_python):
    if marker == "cuda" and registry.why_missing("cuda") is None:
        pytest.skip("these run on this machine's GPU instead")
    program = bare_python if marker == "cuda" else sys.executable
    out = python("-m", "tests.emulator", *PYTEST, "--tb=short", "-m", marker, program=program)
    outcomes = {word: int(count) for count, word in re.findall(r"(\d+) ([a-z]+)", out.splitlines()[-1])}
    n_without_data = sum(map(int, re.findall(r"SKIPPED \[(\d+)\].*the public data sets are absent", out)))
    assert outcomes.get("skipped", 0) == n_without_data, out[-5000:]
    assert outcomes["passed"] + n_without_data == len(marked(f"{marker} and not real_gpu", program)) > 0


def marked(marker, program):
    """By a process that needs no device, so that a test which the emulated one fails to collect is missed there."""
    out = python(*PYTEST, "--collect-only", "--as-with-a-gpu", "-m", marker, program=program)
    return [line for line in out.partition("\n\n")[0].splitlines() if "::" in line]


def test_no_gpu_test_is_lost_with_few_packages(bare_python):
    assert marked("cuda", bare_python) == marked("cuda", sys.executable) != []


def test_a_missing_package_fails_any_other_run(bare_python):
    with pytest.raises(AssertionError, match="No module named 'mpmath'"):
        python(*PYTEST, "tests/hashing/test_theory.py", program=bare_python)


@pytest.mark.parametrize("architecture", [70, 75, 80, 86, 89, 90, 100, 120])
def test_every_kernel_compiles_without_spills(architecture):
    from cupy.cuda import nvrtc

    from gpuoph._backends.cuda import kernels

    # Every NVRTC that we allow has sm_80 and sm_90, so those are never skipped.
    if architecture not in (80, 90, *nvrtc.getSupportedArchs()):
        pytest.skip(f"NVRTC {nvrtc.getVersion()} has no sm_{architecture}")
    for name in kernels.paths():
        forms = FORMS.get(name, [{}])
        # The cards that we count for get every form, and the others take turns.
        for defines in forms if architecture in (80, 90) else forms[architecture % min(7, len(forms)) :: 7]:
            program = nvrtc.createProgram(kernels.source(name), f"{name}.cu", [], [])
            nvrtc.compileProgram(
                program, [*kernels.options(**defines), f"-arch=sm_{architecture}", "--ptxas-options=-v"]
            )
            spills = re.findall(r"(\d+) bytes spill (?:stores|loads)", nvrtc.getProgramLog(program))
            assert set(spills) == {"0"}, (name, defines)
            is_bound_by_memory = name in ("one_permutation", "shingles") and defines["N_PERMUTATIONS"] <= 4
            if is_bound_by_memory and architecture in (80, 90):  # so it needs room for half of the warps
                assert int(re.search(r"Used (\d+) registers", nvrtc.getProgramLog(program))[1]) <= 64, str(defines)
