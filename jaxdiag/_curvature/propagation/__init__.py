"""Curvature propagation: `blocks` finds a loss's nonlinear parts, and `sampling` probes them."""
