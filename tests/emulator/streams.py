"""Streams whose work happens as late as CUDA allows: only once something waits for it."""


class Operation:
    def __init__(self, action, after):
        self.action, self.after, self.done = action, after, False

    def finish(self):
        """Run this, and first whatever it has to follow."""
        pending = [self]
        while pending:
            operation = pending[-1]
            if waiting := [earlier for earlier in operation.after if not earlier.done]:
                pending += waiting
                continue
            pending.pop()
            action, operation.action, operation.after, operation.done = operation.action, None, [], True
            try:
                if action:
                    action()
            except Exception:
                for abandoned in pending:  # their callers get the error, and may free what they were to write
                    abandoned.action = None
                raise


class Stream:
    def __init__(self, device, blocking):
        self.device, self.blocking, self.last = device, blocking, Operation(None, [])
        device.streams.append(self)

    def predecessors(self):
        """The default stream and the blocking streams wait for each other; non-blocking streams wait for nobody."""
        default = self.device.streams[0]
        if self is default:
            peers = [stream for stream in self.device.streams if stream.blocking]
        else:
            peers = [self, default] if self.blocking else [self]
        return [stream.last for stream in peers]

    def submit(self, action=None, after=()):
        self.last = Operation(action, [*self.predecessors(), *after])
        return self.last
