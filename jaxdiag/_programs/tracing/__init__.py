"""Reading and rewriting JAX's programs. It knows control flow, and no other primitive."""
