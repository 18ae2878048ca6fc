"""Allocations, kept apart by owner so that a pointer of the wrong kind is noticed."""

import ctypes
import mmap

from tests.emulator.engine import Fault

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype, _libc.aligned_alloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
_libc.free.argtypes = [ctypes.c_void_p]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_MOST_POISONED = 1 << 28  # beyond this, untouched pages stay free, so tests can afford arrays of many gigabytes


class Memory:
    def __init__(self, name, capacity):
        self.name, self.capacity, self.sizes, self.peak = name, capacity, {}, 0

    @property
    def used(self):
        return sum(self.sizes.values())

    def allocate(self, size):
        """The address, or None when full. New memory holds a pattern, never zeros."""
        if self.used + size > self.capacity or not (address := _libc.aligned_alloc(512, size + -size % 512)):
            return None
        if size > _MOST_POISONED:
            _libc.madvise(address - address % mmap.PAGESIZE, size, mmap.MADV_NOHUGEPAGE)
        ctypes.memset(address, 0xAB, min(size, _MOST_POISONED))
        self.sizes[address] = size
        self.peak = max(self.peak, self.used)
        return address

    def free(self, address):
        if self.sizes.pop(address, None) is None:
            raise Fault(f"freeing {address:#x}, which is not {self.name} memory")
        _libc.free(address)

    def ranges(self):
        return sorted((address, address + size) for address, size in list(self.sizes.items()))

    def holds(self, address, size=0):
        return any(begin <= address and address + size <= end for begin, end in self.ranges())
