"""Reading and rewriting JAX's programs, and steering the compiler and the devices."""
