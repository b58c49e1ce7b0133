"""Adapting a model to each speaker: `jaxadapt adapt`."""

from ..._moved import former_names

__getattr__ = former_names(__name__)
