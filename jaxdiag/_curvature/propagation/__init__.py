"""The Hessian's diagonal from the chain rule, H = Σ JᵦᵀMᵦJᵦ over the loss's nonlinear blocks b.

| File | Job |
|---|---|
| `reach` | Which parameters each value depends on |
| `blocks` | Divides the operations into blocks. Any division is right; the choice sets the variance |
| `curvature` | Each block's own curvature Mᵦ, by autodiff, and its structure |
| `factors` | Random u and w with E[u·wᵀ] = Mᵦ, and little variance |
| `sources`, `nearest` | What a block sends back: u and w, or the diagonal of Mᵦ |
| `method`, `local` | `CurvaturePropagation` and `LocalCurvature` |
"""
