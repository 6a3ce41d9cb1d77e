"""The methods that keep their products, and take a low-rank part out of the matrix.

- `method`, `xdiag`: `LowRank` and `XDiag`, which share `sketch`.
- `deflated`: `LowRank(fit_probes)`, which streams.
- `fit`, `nystrom`: the diagonal-plus-low-rank matrix that both kinds of `LowRank` fit, to `rows`.
"""
