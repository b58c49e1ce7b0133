"""The jobs' options and their checks. They import no JAX, so that `--help` is quick."""
