"""Recognising a corpus while adapting to it: `jaxadapt decode`."""
