"""The library as only tests build it. Every warning is an error here."""

import os
import subprocess
import sys

from gpuoph._backends.cpu import building, finding

CHECKED = "-O1", "-DCHECK_BOUNDS"
SANITIZED = *CHECKED, "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"


def widest():
    """Of the variants that this processor runs."""
    name = finding.runnable_variants()[-1]
    return next(variant for variant in building.variants(building.this_machine()) if variant.name == name)


def built(name, variant, *flags, compiler=None):
    """It is kept until the C++ changes."""
    path = finding.FOLDER / f"test_{name}-{finding.source_digest()}{finding.SUFFIX}"
    if not path.exists():
        variant = variant._replace(flags=(*variant.flags, "-Werror", *flags))
        building.build(finding.KERNELS, variant, path, compiler or building.find_compiler())
        finding.remove_stale(path)
    return path


def run_sanitized(*arguments):
    """Runs `python -m tests.native use LIBRARY ARGUMENTS` with GCC's sanitizers."""
    library = built("sanitized", widest(), *SANITIZED, compiler=building.Compiler(("g++",)))
    names = (f"-print-file-name={name}.so" for name in ("libasan", "libstdc++"))
    runtimes = " ".join(subprocess.check_output(["g++", name], text=True).strip() for name in names)
    settings = {
        "LD_PRELOAD": runtimes,
        "PYTHONMALLOC": "malloc",
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
    }
    command = [sys.executable, "-m", "tests.native", "use", library, *arguments]
    return subprocess.run(
        command, cwd=finding.KERNELS.parent, env=os.environ | settings, capture_output=True, text=True
    )
