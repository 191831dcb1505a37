"""Compiles each stretch of work on small arrays to one kernel, on the CPU.

XLA makes a kernel for every reduction and every shared result. Each is slow to compile, and on a
small array its dispatch outweighs its work. But a call marked `xla_cpu_small_call` is one kernel.
"""
