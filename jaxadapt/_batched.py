"""Indexing and `len` for what `jax.vmap` returns."""

import operator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np


class Batched(eqx.Module):
    """A pytree that acts as a sequence when all its arrays have leading axes, as after `vmap`.

    A subclass sets `_single_rank` to the name of one of its arrays, which may be dotted, and to the
    number of axes that this array has outside a batch.
    """

    _single_rank: ClassVar[tuple[str, int]]

    def _batch_shape(self) -> tuple[int, ...]:
        name, rank = self._single_rank
        shape = np.shape(operator.attrgetter(name)(self))
        if len(shape) <= rank:
            raise ValueError(
                f"this {type(self).__name__} is a single one, such as one speaker's, and not a "
                f"batch: its {name} has shape {shape}"
            )
        return shape[: len(shape) - rank]

    def __len__(self) -> int:
        return self._batch_shape()[0]

    def __getitem__(self, index: Any) -> Self:
        """One or some of a batch, such as one speaker's."""
        shape = self._batch_shape()
        if not isinstance(index, jax.core.Tracer):
            np.empty(shape)[index]  # NumPy raises IndexError where JAX would clip the index.
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __bool__(self) -> bool:
        return True
