"""Banks of speakers: `jaxadapt bank`, and choosing from one."""

from ..._moved import former_names

__getattr__ = former_names(__name__)
