"""Training from a flat start: `jaxadapt train`."""
