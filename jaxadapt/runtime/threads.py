"""Keeping every core busy. A scan runs on one core, so several must be in flight."""

import collections
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

A = TypeVar("A")
B = TypeVar("B")

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# More would add memory and no speed; and past a few, all of them wait for Python's lock.
WORKERS = min(max(_CORES, 2), 8)
_thread = threading.local()


def on_device(device: Any, function: Callable[[A], B], item: A) -> B:
    # Naming the device that is in use anyway would only compile everything again.
    if device in (None, jax.default_device.value or jax.local_devices()[0]):
        return function(item)
    with jax.default_device(device):
        return function(item)


def parallel_map(function: Callable[[A], B], items: Iterable[A], ahead: int = 2) -> Iterator[B]:
    """`map` on threads: in order, and at most `ahead` items per thread before the reader.

    Only the outermost call with several items starts threads, so calls can nest freely. The
    threads work on the caller's device.
    """
    items = iter(items)
    head = list(itertools.islice(items, 2))
    if len(head) < 2 or getattr(_thread, "working", False):
        yield from map(function, itertools.chain(head, items))
        return
    device = jax.default_device.value
    pool = ThreadPoolExecutor(WORKERS, initializer=lambda: setattr(_thread, "working", True))
    try:
        pending: collections.deque[Future[B]] = collections.deque()
        for item in itertools.chain(head, items):
            pending.append(pool.submit(on_device, device, function, item))
            if len(pending) > ahead * WORKERS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def bundles(items: Iterable[A], size: Callable[[A], float], limit: float) -> Iterator[list[A]]:
    """Consecutive items whose sizes add up to `limit` at most; a larger item comes alone."""
    bundle: list[A] = []
    total = 0.0
    for item in items:
        if bundle and total + size(item) > limit:
            yield bundle
            bundle = []
            total = 0.0
        bundle.append(item)
        total += size(item)
    if bundle:
        yield bundle
