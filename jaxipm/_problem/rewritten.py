"""Terms that stand for others, against which the user's functions are checked."""

import dataclasses
from typing import Any

from jaxipm._jax.trees import pytree
from jaxipm._problem.assemble import Data
from jaxipm._problem.terms import Terms


@pytree
class Rewritten(Terms):
    whole: Any = None


def as_read(data: Data) -> Data:
    rewritten = isinstance(terms := data.terms, Rewritten)
    return dataclasses.replace(data, terms=terms.whole) if rewritten else data  # type: ignore[attr-defined]
