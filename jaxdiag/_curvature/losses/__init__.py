"""A loss's Hessian H in one example's outputs: its products, and a root L with LLᵀ = H.

| File | Job |
|---|---|
| `output_loss` | What the Gauss-Newton functions need of a loss |
| `named`, `targets` | The closed forms, and what their targets mean |
| `convex` | The structure of a user's own loss, read off its program |
| `roots` | Roots of diagonal, dense and diagonal-plus-low-rank matrices |
"""
