"""Timing the words and phones of transcribed speech: `jaxadapt align`."""

from ..._moved import former_names

__getattr__ = former_names(__name__)
