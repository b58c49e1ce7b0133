"""Finding warps: `jaxadapt warp`, and the searches that other jobs share with it."""

from ..._moved import former_names

__getattr__ = former_names(__name__)
