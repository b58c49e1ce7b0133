"""Work shared among the devices of a mesh, which may belong to several processes.

Utterances have no one shape, so each device is driven through its own share by a host thread.
Only the sums are collective. Every process must reach those in the same order.
"""

import contextlib
import functools
import io
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arrays import round_up
from ..errors import InputError, ProcessLost
from ..io.output import check_output, staged
from ..io.workspace import unfinished
from .threads import on_device, parallel_map

A = TypeVar("A")
B = TypeVar("B")

_AXIS = "shards"


@functools.cache
def _collective(mesh: Mesh, operation: Callable[[Any, str], Any]) -> Callable[[Any], Any]:
    def combine(rows: Any) -> Any:
        return operation(jax.tree.map(lambda row: row[0], rows), _AXIS)

    rows = PartitionSpec(_AXIS)
    whole = PartitionSpec()
    return jax.jit(
        jax.shard_map(combine, mesh=mesh, in_specs=rows, out_specs=whole, check_vma=False)
    )


class Cluster:
    """The devices of `mesh`, whatever its axes; by default, all those of all processes."""

    def __init__(self, mesh: Mesh | None = None) -> None:
        devices = jax.devices() if mesh is None else list(mesh.devices.flat)
        self.mesh = Mesh(np.array(sorted(devices, key=lambda d: d.process_index)), (_AXIS,))
        self.devices = self.mesh.local_devices
        if not self.devices:
            raise InputError(f"the mesh has no device of process {jax.process_index()}")
        owners = [device.process_index for device in self.mesh.devices]
        processes, self._firsts = np.unique(owners, return_index=True)
        self.rank = processes.tolist().index(jax.process_index())
        self.processes = len(processes)
        self.leads = self.rank == 0
        self.wait()  # connections open at first use, and soon give up on a process that is busy

    def share(self, items: Iterable[A]) -> list[A]:
        """This process's part of a list that every process has."""
        return list(itertools.islice(items, self.rank, None, self.processes))

    def map(self, function: Callable[[A], B], items: Iterable[A], ahead: int = 2) -> Iterator[B]:
        """`parallel_map`, on this process's devices in turn."""
        placed = zip(itertools.cycle(self.devices), items)
        return parallel_map(lambda pair: on_device(pair[0], function, pair[1]), placed, ahead)

    def split(self, function: Callable[[Sequence[A]], B], items: Sequence[A]) -> list[B]:
        """Call `function` on each of this process's devices, with a run of the items, or none."""
        if len(self.devices) == 1:
            return [on_device(self.devices[0], function, items)]
        edges = np.linspace(0, len(items), len(self.devices) + 1).astype(int).tolist()
        runs = [items[start:stop] for start, stop in itertools.pairwise(edges)]
        with ThreadPoolExecutor(len(runs)) as pool:
            return list(pool.map(on_device, self.devices, itertools.repeat(function), runs))

    def sum(self, parts: Sequence[A]) -> A:
        """The sum over the whole mesh of pytrees, given one for each of this process's devices."""
        if self.mesh.size == 1:
            return parts[0]
        return jax.device_put(self._combine(jax.lax.psum, parts))

    def _combine(self, operation: Callable[[Any, str], Any], parts: Sequence[Any]) -> Any:
        sharding = NamedSharding(self.mesh, PartitionSpec(_AXIS))

        def stack(*leaves: Any) -> jax.Array:
            rows = list(map(jax.device_put, (leaf[None] for leaf in leaves), self.devices))
            shape = self.mesh.size, *leaves[0].shape
            return jax.make_array_from_single_device_arrays(shape, sharding, rows)

        stacked = jax.tree.map(stack, *parts)
        try:
            return jax.device_get(_collective(self.mesh, operation)(stacked))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if self.processes == 1:
                raise
            raise ProcessLost(f"lost contact with another process ({error})") from error

    def _exchange(self, data: bytes) -> list[bytes]:
        def everyone(array: np.ndarray) -> np.ndarray:
            return self._combine(jax.lax.all_gather, [array] * len(self.devices))[self._firsts]

        if self.processes == 1:
            return [data]
        lengths = everyone(np.array(len(data), np.int32))
        padded = data.ljust(round_up(int(lengths.max()), 4096))
        rows = everyone(np.frombuffer(padded, np.uint8))
        return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]

    def wait(self) -> None:
        """Until every process has come this far."""
        self._exchange(b"")

    def gather(self, value: Any) -> list[Any]:
        """Every process's `value`, which goes as JSON."""
        return list(map(json.loads, self._exchange(json.dumps(value).encode())))

    def merge(self, values: dict[str, A]) -> dict[str, A]:
        """Every process's entries, sorted."""
        return dict(sorted(item for part in self.gather(values) for item in part.items()))

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """Every process's rows. They go as bytes, since a device would round float64."""
        np.save(buffer := io.BytesIO(), rows, allow_pickle=False)
        return np.concatenate([np.load(io.BytesIO(x)) for x in self._exchange(buffer.getvalue())])

    def add(self, values: Any) -> np.ndarray:
        """The sum over the processes of a host array."""
        return self.concatenate(np.asarray(values)[None]).sum(0)

    @contextlib.contextmanager
    def staged(self, out: Path, force: bool, inputs: Iterable[Path]) -> Iterator[Path]:
        """One new folder for every process to write in. It goes into `out` if they all finish."""
        check_output(out, force, inputs)
        self.wait()
        with staged(out, force, inputs) if self.leads else contextlib.nullcontext() as staging:
            if staging:
                staging.mkdir()
            if not (folder := Path(self.gather(str(staging))[0])).is_dir():
                raise InputError(f"{out}: must be on a file system that all the processes share")
            with contextlib.nullcontext() if staging else unfinished(folder.parent):
                yield folder
            self.wait()
        self.wait()
