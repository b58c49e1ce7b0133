"""Recognising a corpus while adapting to it: `jaxadapt decode`."""

from ..._moved import former_names

__getattr__ = former_names(__name__)
