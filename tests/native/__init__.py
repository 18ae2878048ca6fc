"""The C++ library: against NumPy, in every variant, under the sanitizers, and on damaged input."""
