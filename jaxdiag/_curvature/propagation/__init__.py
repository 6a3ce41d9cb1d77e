"""The Hessian's diagonal from the chain rule, H = Σ JᵦᵀMᵦJᵦ over the loss's nonlinear blocks b.

| File | Job |
|---|---|
| `dependence` | Which parameters each value depends on |
| `blocks` | Divides the operations into blocks. The choice sets only the variance |
| `likelihood` | Joins those that share a scale or a dispersion |
| `curvature` | Each block's own curvature Mᵦ, by autodiff, and its structure |
| `factors` | Random u and w with E[u·wᵀ] = Mᵦ, and little variance |
| `sources` | Blocks that send back u and w |
| `scores` | Finds attention's queries and keys |
| `network` | The loss, read as all these |
| `method` | `CurvaturePropagation`, and what `LocalCurvature` shares with it |
"""
