"""The jobs' options and their checks. They import no JAX, so that `--help` is quick."""

from .._moved import former_names

__getattr__ = former_names(__name__)
