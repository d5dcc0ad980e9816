"""Reading and writing files. Only `program_cache` imports JAX."""
