"""A folder or file for each job. Their options import no JAX, so `--help` is quick."""
