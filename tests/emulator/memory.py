"""Allocations, kept apart by owner so that a pointer of the wrong kind is noticed."""

import ctypes
import functools
import itertools
import mmap
import os

from tests.emulator.engine import Fault

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype, _libc.aligned_alloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
_libc.mmap.restype, _libc.mmap.argtypes = ctypes.c_ssize_t, [ctypes.c_void_p, *[ctypes.c_size_t] * 5]
_libc.free.argtypes = [ctypes.c_void_p]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_MOST_DENSE = 1 << 28  # beyond this, only the pages that are written take memory, so tests can afford terabytes
_PATTERN_BYTES = 1 << 26
_NO_RESERVE, _FIXED = 0x4000, 0x10


def _mapped(address, size, flags, descriptor=-1, sharing=mmap.MAP_PRIVATE):
    protection = mmap.PROT_READ | mmap.PROT_WRITE
    address = _libc.mmap(address, size, protection, sharing | _NO_RESERVE | flags, descriptor, 0)
    if address == -1:
        raise Fault(f"the host cannot map {size:,} bytes")
    _libc.madvise(address, size, mmap.MADV_NOHUGEPAGE)
    return address


@functools.cache
def _pattern(byte):
    os.write(descriptor := os.memfd_create("pattern"), bytes([byte]) * _PATTERN_BYTES)
    return descriptor


def fill(address, byte, size):
    """As memset. A large range becomes many private views of one file."""
    end = address + size
    if size > _MOST_DENSE:
        ctypes.memset(address, byte, -address % mmap.PAGESIZE)
        address += -address % mmap.PAGESIZE
        while end - address >= _PATTERN_BYTES:
            address = _mapped(address, _PATTERN_BYTES, _FIXED, _pattern(byte)) + _PATTERN_BYTES
    ctypes.memset(address, byte, end - address)


def forgetful(size, kept):
    """Host memory that holds its last `kept` bytes. The rest is many views of one file, so it is cheap to write."""
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | _NO_RESERVE)
    start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    with open(os.memfd_create("forgetful"), "wb") as file:
        file.truncate(_PATTERN_BYTES)
        for address in range(start, start + size - kept - _PATTERN_BYTES + 1, _PATTERN_BYTES):
            _mapped(address, _PATTERN_BYTES, _FIXED, file.fileno(), mmap.MAP_SHARED)
    return memory


class Memory:
    def __init__(self, name, capacity):
        self.name, self.capacity, self.sizes, self.peak = name, capacity, {}, 0

    @property
    def used(self):
        return sum(self.sizes.values())

    def allocate(self, size):
        """The address, or None when full. New memory holds a pattern, or zeros if it is sparse."""
        if self.used + size > self.capacity:
            return None
        if size > _MOST_DENSE:
            address = _mapped(None, size, mmap.MAP_ANONYMOUS)
        else:
            address = ctypes.memset(_libc.aligned_alloc(512, size + -size % 512), 0xAB, size)
        self.sizes[address] = size
        self.peak = max(self.peak, self.used)
        return address

    def free(self, address):
        if (size := self.sizes.pop(address, None)) is None:
            raise Fault(f"freeing {address:#x}, which is not {self.name} memory")
        _libc.munmap(address, size) if size > _MOST_DENSE else _libc.free(address)

    def ranges(self, cut_at=()):
        """A pool carves many arrays from one allocation. Cuts at their starts tell them apart, and split no load."""
        cuts = sorted({address for address in cut_at if address % 16 == 0})
        ranges = []
        for begin, size in sorted(self.sizes.copy().items()):
            ranges += itertools.pairwise([begin, *(cut for cut in cuts if begin < cut < begin + size), begin + size])
        return ranges

    def holds(self, address, size=0):
        newest_first = reversed(self.sizes.copy().items())
        return any(0 <= address - begin <= length - size for begin, length in newest_first)
