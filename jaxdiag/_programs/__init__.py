"""Reading JAX programs: walking through them, a rule for each primitive, and what those prove."""
