"""These tests run tiny functions a few times each, so nearly all their time goes to compiling."""

import functools

import jax

_OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # later versions have no simpler code generator to fall back on
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False

quick_jit = functools.partial(jax.jit, compiler_options=_OPTIONS)


def oracles(fn):
    """(x, d) ↦ the value, gradient, Hessian and F‴[d, d], as the solver computes them."""

    def evaluate(x, d):
        gradient, hessian_times = jax.linearize(jax.grad(fn), x)
        along = lambda y: jax.jvp(jax.grad(fn), (y,), (d,))[1]
        hessian = jax.vmap(hessian_times)(jax.numpy.eye(len(x), dtype=x.dtype))
        return fn(x), gradient, hessian, jax.jvp(along, (x,), (d,))[1]

    return evaluate
