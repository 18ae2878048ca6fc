"""Streams whose work happens as late as CUDA allows, only once something waits for it, and that notice a race."""

import collections
import gc
from typing import NamedTuple

from tests.emulator.engine import Fault


class Use(NamedTuple):
    begin: int
    end: int
    writes: bool


class Operation:
    """Its action returns the Uses that it made. `rivals` are the names and Uses of what it is not ordered with."""

    def __init__(self, stream, name, action, after):
        self.stream, self.name, self.action, self.after, self.done = stream, name, action, after, False
        self.rivals, self.clock = [], _clock_of(after)
        stream.count += 1
        self.clock[stream] = stream.count

    def is_within(self, clock):
        return clock.get(self.stream, 0) >= self.clock[self.stream]

    def finish(self):
        """Run this, and first whatever it has to follow."""
        pending = [self]
        while pending:
            operation = pending[-1]
            if waiting := [earlier for earlier in operation.after if not earlier.done]:
                pending += waiting
                continue
            try:
                pending.pop()._run()
            except Exception:
                for abandoned in pending:  # their callers get the error, and may free what they were to write
                    abandoned.action = None
                raise

    def _run(self):
        collects = gc.isenabled()
        gc.disable()  # a destructor's cudaFree would take this work for done, and free its memory under it
        try:
            action, self.action, self.after, self.done = self.action, None, [], True
            self.stream.queued.pop(self, None)
            uses = action and action()
        finally:
            if collects:
                gc.enable()
        if not uses:
            return
        for name, theirs in self.rivals:
            if any(a.begin < b.end and b.begin < a.end and (a.writes or b.writes) for a in uses for b in theirs):
                raise Fault(f"{self.name} uses memory with no order between it and {name}")
        # Work runs only while the host waits, so whatever is queued later follows this.
        for other in self.stream.device.queued(besides=self.stream):
            if not self.is_within(other.clock):
                other.rivals.append((f"{self.name} on another stream", uses))


def _clock_of(operations):
    """For each stream, how much of its work these are or follow."""
    clock = collections.Counter()
    for operation in operations:
        if not operation.done:
            clock |= operation.clock
    return clock


class Stream:
    def __init__(self, device, blocking):
        self.device, self.blocking, self.count, self.queued = device, blocking, 0, {}
        self.graph, self.last = None, Operation(self, "", None, [])  # the graph is set while it captures
        self.last.finish()
        device.streams.append(self)

    def predecessors(self):
        """The default stream and the blocking streams wait for each other; non-blocking streams wait for nobody."""
        default = self.device.streams[0]
        if self is default:
            peers = [stream for stream in self.device.streams if stream.blocking]
        else:
            peers = [self, default] if self.blocking else [self]
        return [stream.last for stream in peers]

    def require_no_capture(self, what):
        """The default stream would wait for a blocking one that captures."""
        for stream in self.device.streams:
            if stream.graph and (stream is self or (stream.blocking and self is self.device.streams[0])):
                stream.graph.invalidate(f"{what} is not allowed during a capture")

    def submit(self, action=None, after=(), name="", pointers=()):
        if self.graph:
            self.graph.nodes.append((action, name))
            self.graph.pointers += pointers
            return self.graph
        self.require_no_capture("work on the default stream")
        self.last = Operation(self, name, action, [*self.predecessors(), *after])
        if action:
            self.queued[self.last] = None
        return self.last

    def release(self, use):
        """Memory that this stream's next work may be given."""
        self.device.note_release(use.begin, use.end)
        clock = _clock_of(self.predecessors())
        for other in self.device.queued(besides=self):
            if not other.is_within(clock):
                other.rivals.append(("its release", [use]))
