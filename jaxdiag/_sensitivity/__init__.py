"""Global sensitivity analysis.

`dgsm` and `active` average derivatives: `analysis` takes points from `points`, whose laws are in
`distributions`, runs one of `models` at each, and averages into `results`. The Sobol indices come
from an `expansion` that is fitted to the runs: in `indices` from a design of our own, and in
`tables` from the user's.
"""
