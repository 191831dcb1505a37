"""Times jaxipm beside its peers, on whichever device JAX finds, and checks every answer.

    python -m benchmarks.speed [workload ...] [--plot FILE]

It prints a Markdown table. A ratio is the peer's time over ours, so above 1 we are faster.
"""

import argparse
import multiprocessing
import platform

import jax

from benchmarks import conic, control, overheads, plain, quadratic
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
        control.single,
        control.with_gradients,
        plain.structured,
        plain.max_cut,
        plain.spellings,
        overheads.short_step,
        overheads.compiling,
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


def plot(comparisons, path):
    import matplotlib.pyplot as plt

    real = [
        c
        for c in comparisons
        if c.peer[0].isalpha() and not c.peer.startswith(("our", "steps", "the"))
    ]
    workloads = list(dict.fromkeys(c.workload for c in real))
    figure, axes = plt.subplots(figsize=(10, 0.36 * len(workloads) + 1.3), layout="constrained")
    for i, peer in enumerate(dict.fromkeys(c.peer for c in real)):
        points = [(c.ratio, workloads.index(c.workload)) for c in real if c.peer == peer]
        axes.scatter(*zip(*points, strict=True), label=peer, marker="osD^vP*Xph<"[i % 11], zorder=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="the peer's time over ours (right of the line, jaxipm is faster)")
    axes.set_yticks(range(len(workloads)), workloads, fontsize=8)
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=8)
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
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            comparisons += pool.apply(run, (name,))
    if options.plot:
        plot(comparisons, options.plot)
    if any(not c.errors[0] <= c.allowed for c in comparisons):
        raise SystemExit("One of our answers failed its check.")


if __name__ == "__main__":
    main()
