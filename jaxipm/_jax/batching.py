from collections.abc import Callable


def in_chunks(fn: Callable) -> Callable:
    return fn
