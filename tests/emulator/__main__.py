"""Run a script, or with -m a module, with the emulated device present."""

import os
import runpy
import sys

from tests import emulator

arguments = sys.argv[1:]
if arguments in ([], ["-m"]):
    sys.exit("usage: python -m tests.emulator SCRIPT [ARGS]\n       python -m tests.emulator -m MODULE [ARGS]")
emulator.install()
if arguments[0] == "-m":
    sys.argv = arguments[1:]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
else:
    sys.argv = arguments
    sys.path.insert(0, os.path.dirname(os.path.abspath(sys.argv[0])))
    runpy.run_path(sys.argv[0], run_name="__main__")
