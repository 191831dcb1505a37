"""Times jaxipm beside its peers, on whichever device JAX finds, and checks every answer.

    python -m benchmarks.speed [workload ...] [--plot FILE]

It prints a Markdown table. A ratio is the peer's time over ours, so above 1 we are faster.
"""

import argparse
import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks import conic, conjugates, control, overheads, plain, quadratic, quantum, short
from benchmarks.harness import HEADER, as_row

WORKLOADS = {
    fn.__name__: fn
    for fn in (
        quadratic.batches,
        quadratic.sharded,
        quadratic.gradients,
        quadratic.large,
        conic.matrix_inequality,
        conic.entropy,
        conic.ellipsoids,
        conic.layers,
        quantum.entanglement,
        conjugates.conjugates,
        control.single,
        control.with_gradients,
        plain.structured,
        plain.max_cut,
        plain.spellings,
        short.short_step,
        overheads.compiling,
        overheads.busy,
    )
}


def run(name):
    jax.config.update("jax_enable_x64", True)
    if name == "sharded":
        jax.config.update("jax_num_cpu_devices", 2)
    comparisons = []
    for comparison in WORKLOADS[name]():
        print(as_row(comparison), flush=True)
        comparisons.append(comparison)
    return comparisons


def against_the_best(comparisons):
    """For each workload, the quickest other solver whose answers pass."""
    best = {}
    for c in comparisons:
        counts = c.errors[1] <= c.allowed and not c.peer.startswith(("our ", "a bare"))
        if counts and (c.workload not in best or c.ratio < best[c.workload].ratio):
            best[c.workload] = c
    return list(best.values())


def plot(rows, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(10, 0.3 * len(rows) + 1), layout="constrained")
    colors = ["tab:blue" if c.ratio >= 1 else "tab:orange" for c in rows]
    bars = axes.barh(range(len(rows)), [c.ratio - 1 for c in rows], left=1, color=colors)
    axes.bar_label(bars, [f"{c.ratio:.2g} ({c.peer})" for c in rows], padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    ratios = [1, *(c.ratio for c in rows)]
    axes.set(xscale="log", xlim=(min(ratios) / 5, max(ratios) * 5))
    axes.set_xlabel("the best peer's time over ours (to the right, jaxipm is faster)")
    axes.set_yticks(range(len(rows)), [c.workload for c in rows], fontsize=8)
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; default all")
    parser.add_argument("--plot", help="also save a picture here")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    print(f"JAX {jax.__version__}, {platform.machine()}, {multiprocessing.cpu_count()} cores\n")
    print(HEADER, flush=True)
    comparisons = []
    for name in options.workloads or WORKLOADS:
        # A process each: the devices differ, and no peer's threads outlive their workload.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            comparisons += pool.submit(run, name).result()
    best = against_the_best(comparisons)
    print("\nAgainst the best peer:\n", HEADER, *map(as_row, best), sep="\n")
    if options.plot:
        plot(best, options.plot)
    if any(not c.errors[0] <= c.allowed for c in comparisons):
        raise SystemExit("One of our answers failed its check.")


if __name__ == "__main__":
    main()
