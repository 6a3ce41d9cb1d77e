"""The diagonal of f(A), through a polynomial p that is near f on the spectrum.

- `spectrum`: an interval that holds the eigenvalues, found or checked by Lanczos's method.
- `chebyshev`: p, and a bound on |f − p| there.
- `recurrence`: p(A)·z, and the degree at which p's error falls below the probes'.
- `diagonal`: the public function.
"""
