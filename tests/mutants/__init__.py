"""Measures the GPU tests by faults that nobody chose: `make mutants`. CONTRIBUTING.md describes it."""
