"""The longer trials of the library, which the Makefile names.

fuzz ARGUMENTS       the fuzzer, under the sanitizers
cross                builds for other systems, with no run
arm PYTHON...        builds for 64-bit ARM, and has that Python compare it with NumPy
use LIBRARY MODULE   runs a module's main() with that library
"""

import importlib
import subprocess
import sys

from gpuoph._backends.cpu import building, native
from tests.native import libraries

TARGETS = "aarch64-macos.11.0", "x86_64-macos.11.0", "x86_64-windows-gnu", "aarch64-linux-gnu.2.17"


def cross_built(target):
    variants = building.variants(target.partition("-")[0])
    compiler = building.zig(target)
    return [libraries.built(f"{target}_{one.name}".replace("-", "_"), one, compiler=compiler) for one in variants]


def main(command, *arguments):
    if command == "use":
        native.library.load(arguments[0], "given")
        sys.argv = list(arguments[1:])
        return importlib.import_module(arguments[1]).main()
    if command == "fuzz":
        done = libraries.run_sanitized("tests.native.fuzz", *arguments)
        print(done.stdout + done.stderr, end="")
        return done.returncode
    if command == "arm":
        return subprocess.call(
            [*arguments, "-m", "tests.native", "use", *cross_built(TARGETS[-1]), "tests.native.cases"]
        )
    if command != "cross":
        return __doc__
    for target in TARGETS:
        print(f"{target}: built {len(cross_built(target))} variants, and ran none", flush=True)
    return 0


sys.exit(main(*sys.argv[1:]))
