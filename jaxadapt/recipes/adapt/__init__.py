"""Adapting a model to each speaker: `jaxadapt adapt`."""
