"""Timing the words and phones of transcribed speech: `jaxadapt align`."""
