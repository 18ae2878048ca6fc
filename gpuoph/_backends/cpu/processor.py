"""The processor to compile for: this one, or less if Numba's settings ask for less. Numba itself is not imported."""

import os
from typing import NamedTuple


class Processor(NamedTuple):
    name: str
    features: str


def _host_features() -> dict[str, bool]:
    import llvmlite.binding as llvm

    try:
        return dict(llvm.get_host_cpu_features())
    except RuntimeError:  # LLVM cannot tell on every system, and then the name decides
        return {}


def target() -> Processor:
    import llvmlite.binding as llvm

    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        # A named processor brings its own features, but none that this one lacks.
        chosen = {feature: present for feature, present in _host_features().items() if not (name and present)}
        features = ",".join(f"{'+' if present else '-'}{feature}" for feature, present in sorted(chosen.items()))
    if os.environ.get("NUMBA_ENABLE_AVX", "").strip() == "0" and llvm.get_process_triple().startswith("x86_64"):
        features = f"{features},-avx".lstrip(",")  # last, so that all that builds on AVX goes with it
    return Processor(name or llvm.get_host_cpu_name(), features)
