"""Curvature propagation: `blocks` finds the nonlinear parts of a loss, and `method` probes them."""
