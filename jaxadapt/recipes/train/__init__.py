"""Training from a flat start: `jaxadapt train`."""

from ..._moved import former_names

__getattr__ = former_names(__name__)
