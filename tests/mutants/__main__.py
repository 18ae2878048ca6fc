"""Try a seeded sample of the changes, each in a process of its own, against the tests that cover it."""

import argparse
import collections
import contextlib
import multiprocessing
import multiprocessing.connection
import os
import random
import re
import shutil
import signal
import sys
import tempfile
import time

import pytest

from tests.mutants.changes import BACK_END, ROOT, Change, every_change
from tests.mutants.survey import survey
from tests.mutants.trial import KILLED, SAME_CODE, SURVIVED, trial

# Tests that plant faults of their own would only fail to find their lines, and those that count Python calls
# would count the survey's.
LEFT_OUT = "fault_in", "fault_around", "planted_fault", "disagrees", "host_cost"
CHOICE = "-m", "cuda or emulated", "-k", " and ".join(f"not {name}" for name in LEFT_OUT)
QUIET = "-qq", "--capture=no", "--disable-warnings", "-p", "no:cacheprovider", "-p", "no:faulthandler"

NO_CHANGE = Change(BACK_END / "__init__.py", 1, 0, 0, "")


class Campaign:
    """Takes the place of pytest's loop. Trials are forked once the tests have run, so that nothing is loaded twice."""

    def __init__(self, changes, sample, jobs):
        self.changes, self.sample, self.jobs = changes, sample, jobs
        self.counts, self.kills = collections.Counter(), collections.Counter()

    def _start(self, change):
        def run():
            os.setsid()
            for descriptor in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
            theirs.send(trial(change, *self.survey, priority, theirs.send))

        def priority(item):
            return 1 + 10 * self.kills[change.path, item.nodeid]

        ours, theirs = multiprocessing.Pipe(duplex=False)
        (process := multiprocessing.get_context("fork").Process(target=run)).start()
        theirs.close()
        return ours, (process, change, time.perf_counter())

    def _end(self, process, change, start, verdict, killer):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # with any sanitizer that it left running
        process.join()
        if change == NO_CHANGE:
            if verdict != SURVIVED:
                pytest.exit(f"{killer} fails in a trial with no change, so it would kill anything")
            return
        self.counts[verdict] += 1
        self.kills[change.path, killer] += 1
        how = " in time" * (process.exitcode in (-signal.SIGPROF, -signal.SIGALRM))
        by = f" by {killer.rpartition(':')[2]}{how}" if killer else ""
        print(f"{verdict}: {change} ({time.perf_counter() - start:.0f} s{by})", flush=True)

    def pytest_runtestloop(self, session):
        self.survey = survey(session.items)
        print(f"{len(self.changes):,} changes, and {len(session.items)} tests", flush=True)
        os.environ["CUPY_CACHE_DIR"] = shutil.copytree(os.environ["CUPY_CACHE_DIR"], f"{tempfile.mkdtemp()}/cupy")
        running, latest = dict([self._start(NO_CHANGE)]), {}
        while True:
            wanted = self.sample - self.counts[KILLED] - self.counts[SURVIVED]
            while self.changes and len(running) < min(self.jobs, wanted):
                running.update([self._start(self.changes.pop())])
            if not running:
                return True
            for pipe in multiprocessing.connection.wait(running):
                try:
                    latest[pipe] = pipe.recv()
                except EOFError:
                    self._end(*running.pop(pipe), *latest.pop(pipe, ("ended with no verdict", None)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=int, default=300, help="how many that compile to other code")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="only changes whose descriptions match this regular expression")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    changes = [change for change in every_change() if re.search(arguments.only, str(change))]
    random.Random(arguments.seed).shuffle(changes)
    campaign = Campaign(changes, arguments.sample, arguments.jobs)
    if status := pytest.main([str(ROOT / "tests/backends/cuda"), *CHOICE, *QUIET], [campaign]):
        sys.exit(status)
    killed, survived, same = (campaign.counts[verdict] for verdict in (KILLED, SURVIVED, SAME_CODE))
    print(f"Killed {killed} of {killed + survived}. Another {same} compiled to the same code.")


if __name__ == "__main__":
    main()
