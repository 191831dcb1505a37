"""Compiling takes nearly all of the tests' time, so they compile with little optimisation."""

import gc
import importlib.metadata
import os

_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_force_host_platform_device_count=4",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
# The test processes already occupy every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects that stay alive, which the collector would keep revisiting.
gc.set_threshold(200_000, 50, 100)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each executable maps hundreds of pages, and a process may hold only so many."""
    yield
    jax.clear_caches()
    gc.collect()
