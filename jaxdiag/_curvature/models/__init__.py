"""A model with a batch of examples, as the Gauss-Newton and Fisher functions take it.

| File | Job |
|---|---|
| `examples`, `outputs` | The batch, and what the model returns |
| `problem`, `checks` | The arguments together, and warnings for a model that is not what is meant |
| `squares` | The mean of the examples' squared gradients, for any cotangents |
| `estimates` | The cotangents: random signs, or unit vectors |
"""
