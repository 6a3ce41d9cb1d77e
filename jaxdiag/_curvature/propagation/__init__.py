"""The Hessian's diagonal from the chain rule, H = Σ JᵦᵀMᵦJᵦ over the loss's nonlinear blocks b.

| File | Job |
|---|---|
| `dependence` | Which parameters each value depends on |
| `blocks` | Divides the operations into blocks. The choice sets only the variance |
| `curvature` | Each block's own curvature Mᵦ, by autodiff, and its structure |
| `factors` | Random u and w with E[u·wᵀ] = Mᵦ, and little variance |
| `sources` | Blocks that send back u and w |
| `nearest`, `attention` | Blocks that send back a diagonal in their place |
| `network` | The loss, read as all these |
| `method`, `local` | `CurvaturePropagation` and `LocalCurvature` |
"""
