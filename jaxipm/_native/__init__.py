"""Compiled kernels for the CPU, and the choice between each and its twin in JAX."""
