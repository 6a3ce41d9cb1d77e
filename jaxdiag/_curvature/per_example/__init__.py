"""Σₑ uₑ∘wₑ over the examples e, for random gradients u and w, in one backward pass.

Random vectors are put on some of a network's values, and pulled back to its weights. The product
of two such gradients, (Σₑ uₑ)∘(Σₑ wₑ), estimates a diagonal. When the examples' vectors are
independent, the terms that pair two examples have mean zero, and dropping them divides the
variance by up to the batch size. With u = w this is a sum of squares.

| File | Job |
|---|---|
| `weights` | Which values have a derivative, and which of those are just rearranged parameters |
| `axes`, `flows` | Along which axes a gradient's entries are provably independent |
| `plan` | How each use of a weight can keep the examples apart |
| `tape`, `sweep`, `nested` | The forward and backward passes, through `scan`, `cond` and `remat` |
| `rules`, `signals` | What the backward pass carries, and its way through one operation |
| `squares`, `terms`, `layers` | The products at the weights: by rows, or piece by piece |
| `tables` | The same for embedding tables |
| `passes` | How many probes go back together |
"""
