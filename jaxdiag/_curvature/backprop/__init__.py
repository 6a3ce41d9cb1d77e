"""Σₑ uₑ∘wₑ over the examples e, for random gradients u and w, in one backward pass.

Random cotangents are put on some of a network's values, and pulled back to its weights. The product
of two such gradients, (Σₑ uₑ)∘(Σₑ wₑ), estimates a diagonal. When the examples' cotangents are
independent, the terms that pair two examples have mean zero, and dropping them divides the variance
by up to the batch size. With u = w this is a sum of squares. docs/engine.md follows an example.

| File | Job |
|---|---|
| `weights` | Which values are just rearranged parameters, and which entries they hold |
| `layers`, `plan` | Where gradients reach the weights, and how each layer keeps examples apart |
| `budget` | How many probes go back together |
| `tape`, `derivative` | The forward pass, and JAX's derivative of each operation |
| `cotangents`, `state` | What the backward pass carries, and what has arrived so far |
| `backward`, `control_flow` | The backward pass, and its way through `scan`, `cond` and `remat` |
| `squares`, `microbatches`, `tables` | The products at the weights |
"""
