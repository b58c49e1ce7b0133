"""Banks of speakers: `jaxadapt bank`, and choosing from one."""
