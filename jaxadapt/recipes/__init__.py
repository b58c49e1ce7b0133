"""A folder or file for each job. Their options import no JAX, so `--help` is quick."""

from .._moved import former_names

__getattr__ = former_names(__name__)
