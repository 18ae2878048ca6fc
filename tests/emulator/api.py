"""The parts of the CUDA runtime and driver that CuPy calls. Every argument arrives as a 64-bit integer."""

import collections
import ctypes
import functools
import threading

import numpy as np

from tests.emulator.capture import Graph
from tests.emulator.engine import Fault, Launch, latest_uses
from tests.emulator.memory import Memory, fill
from tests.emulator.ptx import Program
from tests.emulator.streams import Stream, Use

OUT_OF_MEMORY, BUSY, INVALID_DEVICE, NOT_READY, LAUNCH_FAILURE = 2, 46, 101, 600, 719
_ERROR_NAMES = {
    OUT_OF_MEMORY: "cudaErrorMemoryAllocation",
    BUSY: "cudaErrorDevicesUnavailable",
    INVALID_DEVICE: "cudaErrorInvalidDevice",
}
_HOST_TO_DEVICE, _DEVICE_TO_HOST, _DEVICE_TO_DEVICE, _INFERRED = 1, 2, 3, 4
_MAX_THREADS, _MAX_SHARED = 1024, 49152
_WARP_SIZE_OFFSET = 308  # in cudaDeviceProp
_L2_BYTES = 40 << 20  # as on an A100
# By cudaDeviceAttr: an sm_80 device, with two multiprocessors so that small inputs make warps loop.
_ATTRIBUTES = {
    1: _MAX_THREADS,
    8: _MAX_SHARED,
    10: 32,
    16: 2,
    36: 1_000_000,
    37: 64,
    38: _L2_BYTES,
    39: 2048,
    75: 8,
    76: 0,
    81: 164 << 10,
}
_NEED_NO_CONTEXT = (
    *("GetError", "GetLastError", "GetVersion", "GetDevice", "DeviceGetAttribute", "PointerGetAttributes"),
    *("SetDevice", "Destroy", "Unload"),
)
_NOBODYS_CARD = 2


def _write(address, value, kind=ctypes.c_uint64):
    kind.from_address(address).value = value


def _write_int(address, value):
    _write(address, value, ctypes.c_int)


def _raise(fault):
    raise fault


def _int(word):
    return word & 0xFFFFFFFF


class Device:
    def __init__(self, number):
        self.memory, self.streams = Memory(f"GPU {number}", 48 << 30), []
        self.released = {}  # by a pool, and not yet given out again: sizes by address
        self.graphs = []
        Stream(self, blocking=True)

    def queued(self, besides=None):
        return [operation for stream in self.streams if stream is not besides for operation in stream.queued]

    def take_back(self, address, size):
        for begin, length in list(self.released.items()):
            if begin < address + size and address < begin + length:
                del self.released[begin]

    def note_release(self, begin, end):
        for graph in self.graphs:
            graph.note_release(begin, end)

    def require_unreleased(self, address, user):
        if any(0 <= address - begin < size for begin, size in self.released.items()):
            raise Fault(f"{user} uses memory after its release")

    def synchronize(self):
        for stream in list(self.streams):
            stream.last.finish()


class Api:
    """What tests may set and read. Every count includes CuPy's own kernels.

    Set: `sanitizer`; `counting`; `keeps_up`, with which a stream that is asked has always just finished; `stubbed`,
    with which the device does nothing; `last_blocks`, with which it runs only so many of a grid, at its end; and
    `failure`, a function from a call's name to an error code or None.
    `cards` are those on which a context may be made. The threads of gpuoph's pool start on a third card.
    Read: `launches`, `counters` (while counting), `copied`, `synchronisations` and `compilations`.
    If `tape` is a deque, downloads are recorded on it, and when stubbed they are played back from it.
    """

    def __init__(self):
        self.devices = [Device(0), Device(1)]
        self.pinned = Memory("pinned", 8 << 30)
        self.sanitizer, self.counting = None, False
        self.keeps_up, self.stubbed, self.failure = False, False, None
        self.synchronisations, self.compilations = 0, []
        self.tape, self.last_blocks = None, None
        self.launches = collections.deque(maxlen=10_000)
        self.counters, self.copied = collections.Counter(), collections.Counter()
        self.captures = []  # the graphs that are being captured
        self.thread, self.cards = threading.local(), {0, 1}
        self.message = "emulated device error"
        self._handles, self._texts, self._programs = [None] * 16, {}, {}

    def clear(self):
        for record in (self.launches, self.counters, self.copied, self.compilations):
            record.clear()
        self.synchronisations = 0

    def _wait(self, *operations):
        """Waiting twice with nothing queued in between, as CuPy does after a download, holds the host up once."""
        self.synchronisations += not all(operation.done for operation in operations)
        for operation in operations:
            operation.finish()

    @property
    def _card(self):
        first = _NOBODYS_CARD if threading.current_thread().name.startswith("gpuoph") else 0
        return getattr(self.thread, "device", first)

    @property
    def device(self):
        return self.devices[self._card]

    def _make_context(self, name, card):
        if card not in self.cards:
            raise Fault(f"{name} makes a context on GPU {card}, which is not the caller's")

    def call(self, name, *arguments):
        if code := self.failure and self.failure(name):
            return code
        if not any(part in name for part in _NEED_NO_CONTEXT):
            self._make_context(name, self._card)
        for graph in self.captures:
            graph.check(name)
        return getattr(self, name)(*arguments)

    def _new_handle(self, out, value):
        self._handles.append(value)
        _write(out, len(self._handles) - 1)

    def _stream(self, handle):
        return self._handles[handle] or self.device.streams[0]

    def _text(self, text):
        return ctypes.addressof(self._texts.setdefault(text, ctypes.create_string_buffer(text.encode())))

    def cudaGetErrorName(self, status):
        return self._text(_ERROR_NAMES.get(_int(status), "cudaErrorLaunchFailure"))

    def cudaGetErrorString(self, status):
        return self._text(self.message if _int(status) == LAUNCH_FAILURE else "refused by the emulated device")

    def cuGetErrorName(self, status, out):
        _write(out, self.cudaGetErrorName(status))

    def cuGetErrorString(self, status, out):
        _write(out, self.cudaGetErrorString(status))

    def _succeed(self, *arguments):
        pass

    cudaGetLastError = cudaEventDestroy = cuModuleUnload = _succeed

    def cudaDriverGetVersion(self, out):
        _write_int(out, 12090)

    cudaRuntimeGetVersion = cudaDriverGetVersion

    def cudaGetDeviceCount(self, out):
        _write_int(out, len(self.devices))

    def cudaGetDevice(self, out):
        _write_int(out, self._card)

    def cudaSetDevice(self, number):
        if _int(number) > _NOBODYS_CARD:
            return INVALID_DEVICE
        self._make_context("cudaSetDevice", _int(number))
        self.thread.device = _int(number)
        return 0

    def cudaDeviceGetAttribute(self, out, attribute, device):
        _write_int(out, _ATTRIBUTES.get(_int(attribute), 0))

    def cudaGetDeviceProperties(self, out, device):
        ctypes.memset(out, 0, 700)
        ctypes.memmove(out, b"Emulated device", 15)
        _write_int(out + _WARP_SIZE_OFFSET, 32)

    def cudaDeviceCanAccessPeer(self, out, device, peer):
        _write_int(out, 0)

    def cudaDeviceSynchronize(self):
        self._wait(*(stream.last for stream in self.device.streams))

    def cudaMemGetInfo(self, free, total):
        _write(free, self.device.memory.capacity - self.device.memory.used)
        _write(total, self.device.memory.capacity)

    def _allocate(self, memory, out, size):
        address = memory.allocate(size)
        return OUT_OF_MEMORY if address is None else _write(out, address)

    def cudaMalloc(self, out, size):
        return self._allocate(self.device.memory, out, size)

    def cudaHostAlloc(self, out, size, flags):
        return self._allocate(self.pinned, out, size)

    def cudaFree(self, address):
        if address:
            for device in self.devices:
                try:
                    device.synchronize()
                except Fault as fault:  # a destructor would swallow it, so the next wait gets it
                    device.streams[0].submit(functools.partial(_raise, fault))
                    return
            owner = self._owner(address) or self.device.memory
            for device in self.devices:
                device.take_back(address, owner.sizes.get(address, 0))
                device.note_release(address, address + owner.sizes.get(address, 0))
            owner.free(address)

    cudaFreeHost = cudaFree

    def _owner(self, address, size=1):
        owners = [*(device.memory for device in self.devices), self.pinned]
        return next((memory for memory in owners if memory.holds(address, size)), None)

    def cudaPointerGetAttributes(self, out, address):
        owner, memories = self._owner(address), [device.memory for device in self.devices]
        _write_int(out, 2 if owner in memories else 1 if owner else 0)
        _write_int(out + 4, memories.index(owner) if owner in memories else 0)
        _write(out + 8, address if owner else 0)
        _write(out + 16, 0 if owner in memories else address)

    def cudaMemcpyAsync(self, target, source, size, kind, stream, wait=False):
        if self.stubbed:
            if self.tape and _int(kind) == _DEVICE_TO_HOST:
                self.tape.rotate(-1)
                if len(self.tape[-1]) != size:
                    raise Fault("the downloads differ from those on the tape")
                ctypes.memmove(target, self.tape[-1], size)
            return
        owners = self._owner(source, size), self._owner(target, size)
        on_device = tuple(owner not in (None, self.pinned) for owner in owners)
        actual = {(False, True): _HOST_TO_DEVICE, (True, False): _DEVICE_TO_HOST, (True, True): _DEVICE_TO_DEVICE}
        if _int(kind) not in (actual.get(on_device, 0), _INFERRED):
            raise Fault("a copy has a host pointer where a device pointer belongs, or overruns its buffer")
        self.copied[{(False, True): "to device", (True, False): "to host"}.get(on_device, "within")] += size
        # As in CUDA, pageable memory is read at once, and written before the call returns.
        data = ctypes.string_at(source, size) if owners[0] is None else source
        uses = [Use(target, target + size, True)] * (owners[1] is not None)
        uses += [Use(source, source + size, False)] * (owners[0] is not None)
        for use in uses:
            self.device.require_unreleased(use.begin, "a copy")

        def copy():
            ctypes.memmove(target, data, size)
            return uses

        if not all(on_device):
            self._stream(stream).require_no_capture("a copy to or from the host")
        operation = self._stream(stream).submit(copy, name="a copy", pointers=[use.begin for use in uses])
        is_taped = self.tape is not None and _int(kind) == _DEVICE_TO_HOST
        if wait or owners[1] is None or is_taped:
            self._wait(operation)
        if is_taped:
            self.tape.append(ctypes.string_at(target, size))

    def cudaMemcpy(self, target, source, size, kind):
        self.cudaMemcpyAsync(target, source, size, kind, 0, wait=True)

    def cudaMemsetAsync(self, target, value, size, stream=0):
        if self.stubbed:
            return
        if not self.device.memory.holds(target, size):
            raise Fault("a memset outside this device's memory")
        if self.counting:
            self.counters["store_sectors"] += -(-size // 32)
            self.counters["distinct_sectors"] += -(-size // 32)
        self.device.require_unreleased(target, "a memset")

        def memset():
            fill(target, value & 255, size)
            return [Use(target, target + size, True)]

        self._stream(stream).submit(memset, name="a memset", pointers=[target])

    cudaMemset = cudaMemsetAsync

    def cudaStreamCreateWithFlags(self, out, flags=0, priority=0):
        self._new_handle(out, Stream(self.device, blocking=not flags & 1))

    cudaStreamCreate = cudaStreamCreateWithPriority = cudaStreamCreateWithFlags

    def cudaStreamDestroy(self, handle):
        stream = self._stream(handle)
        if stream.last.done:
            stream.device.streams.remove(stream)

    def cudaStreamIsCapturing(self, stream, out):
        _write_int(out, self._stream(stream).graph is not None)

    def cudaStreamBeginCapture(self, handle, mode):
        stream = self._stream(handle)
        stream.graph = Graph(stream, _int(mode))
        stream.device.graphs.append(stream.graph)
        self.captures.append(stream.graph)

    def cudaStreamEndCapture(self, handle, out):
        self.captures.remove(graph := self._stream(handle).graph)
        for stream in graph.streams:
            stream.graph = None
        if graph.fault:
            raise Fault(f"the capture failed: {graph.fault}")
        self._new_handle(out, graph)

    def cudaGraphInstantiate(self, out, graph, *ignored):
        _write(out, graph)

    cudaGraphInstantiateWithFlags = cudaGraphInstantiate
    cudaGraphExecDestroy = cudaGraphUpload = _succeed

    def cudaGraphDestroy(self, handle):
        graph = self._handles[handle]
        graph.origin.device.graphs.remove(graph)

    def cudaGraphLaunch(self, handle, stream):
        if (graph := self._handles[handle]).fault:
            raise Fault(graph.fault)
        for action, name in graph.nodes:
            self._stream(stream).submit(action, name=name)

    def cudaStreamSynchronize(self, stream):
        self._stream(stream).require_no_capture("a wait")
        self._wait(*self._stream(stream).predecessors())

    def cudaStreamQuery(self, stream):
        self._stream(stream).require_no_capture("a query")
        return self._query(self._stream(stream).predecessors())

    def _query(self, operations):
        for operation in operations if self.keeps_up or self.stubbed else ():
            operation.finish()
        return 0 if all(operation.done for operation in operations) else NOT_READY

    def cudaStreamWaitEvent(self, handle, event, flags):
        """Waiting for an event of a capture brings a stream into it."""
        stream, after = self._stream(handle), self._handles[event]
        graph = next((one for one in after if isinstance(one, Graph)), None)
        if graph and stream is stream.device.streams[0]:
            graph.invalidate("the default stream cannot join a capture")
        if stream.graph not in (None, graph):
            stream.graph.invalidate("a capture cannot wait for work outside it")
        if graph:
            graph.streams.append(stream)
            stream.graph = graph
        else:
            stream.submit(after=after)

    def _recorded(self, event):
        for one in self._handles[event]:
            if isinstance(one, Graph):
                one.invalidate("an event of a capture cannot be queried or waited for")
        return self._handles[event]

    def cudaEventCreateWithFlags(self, out, flags=0):
        self._new_handle(out, [])

    cudaEventCreate = cudaEventCreateWithFlags

    def cudaEventRecord(self, event, stream):
        self._handles[event] = [self._stream(stream).submit()]

    def cudaEventQuery(self, event):
        return self._query(self._recorded(event))

    def cudaEventSynchronize(self, event):
        self._wait(*self._recorded(event))

    def cudaEventElapsedTime(self, out, start, end):
        _write(out, float("nan"), ctypes.c_float)  # so that no speed can be reported from here

    def cuModuleLoadData(self, out, image):
        self._new_handle(out, (self.device, ctypes.string_at(image).decode()))

    def cuModuleGetFunction(self, out, module, name):
        device, text = self._handles[module]
        key = text, ctypes.string_at(name).decode()
        if key not in self._programs:
            self._programs[key] = Program(*key)
        self._new_handle(out, (device, self._programs[key]))

    def cuFuncGetAttribute(self, out, attribute, function):
        _write_int(out, {0: _MAX_THREADS, 8: _MAX_SHARED}[_int(attribute)])

    def cuLaunchKernel(self, function, gx, gy, gz, bx, by, bz, shared, stream_handle, arguments, extra):
        if self.stubbed:
            return
        (device, program), stream = self._handles[function], self._stream(stream_handle)
        sizes = getattr(self.thread, "argument_sizes", None)  # known for raw kernels, not for CuPy's own
        expected = [size for _, size in program.parameters]
        if sizes not in (None, expected):
            raise Fault(f"{program.name} takes arguments of {expected} bytes, but was given {sizes}")
        parameters = np.zeros(program.parameter_bytes, np.uint8)
        for number, (offset, size) in enumerate(program.parameters):
            source = ctypes.c_uint64.from_address(arguments + 8 * number).value
            ctypes.memmove(parameters.ctypes.data + offset, source, size)
        launch = Launch(
            program, tuple(map(_int, (gx, gy, gz))), tuple(map(_int, (bx, by, bz))), _int(shared), parameters
        )
        launch.last_blocks = self.last_blocks
        self._check(launch, device, stream)
        self.launches.append((launch, stream))
        pointers = parameters[: len(parameters) // 8 * 8].view(np.uint64).tolist()  # CuPy's own lie inside structs
        stream.submit(lambda: self._run(launch, device, raw=sizes is not None), name=program.name, pointers=pointers)

    def _check(self, launch, device, stream):
        name = launch.program.name
        if device is not self.device or stream.device is not device:
            raise Fault(f"{name} was launched with a module or a stream of another device")
        too_large = np.prod(launch.block) > _MAX_THREADS or launch.grid[0] >= 2**31 or max(launch.grid[1:]) >= 2**16
        if too_large or launch.program.shared_bytes + launch.dynamic_shared_bytes > _MAX_SHARED:
            raise Fault(f"{name} has a launch shape or shared memory beyond the device's limits")
        for number, _, value in launch.words():
            if number in launch.program.pointers and value and not device.memory.holds(value):
                raise Fault(f"argument {number} of {name} is a host pointer, or another device's")
            if number in launch.program.pointers:
                device.require_unreleased(value, name)

    def _run(self, launch, device, raw):
        if raw and self.sanitizer:
            launch.replay(device.memory.ranges(), self.sanitizer)
        arrays = device.memory.ranges(cut_at=[value for _, _, value in launch.words()])
        self.counters.update(launch.run(arrays, count=self.counting))
        return list(map(Use._make, latest_uses()))
