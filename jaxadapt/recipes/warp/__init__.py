"""Finding warps: `jaxadapt warp`, and the searches that other jobs share with it."""
