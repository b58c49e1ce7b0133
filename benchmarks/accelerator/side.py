"""A process that runs `worker`. JAX is imported there alone, once its environment is set."""

import importlib
import multiprocessing
import os
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any


def _call(environment: dict[str, str], function: str, *arguments: Any) -> Any:
    os.environ.update(environment)
    return getattr(importlib.import_module(".worker", __package__), function)(*arguments)


class Side:
    def __init__(self, environment: dict[str, str]) -> None:
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self.environment = environment

    def ask(self, function: str, *arguments: Any) -> Future:
        return self.pool.submit(_call, self.environment, function, *arguments)
