"""The Numba loops. They allocate nothing and raise nothing, and an entry point returns one int64."""
