"""Global sensitivity analysis.

- `dgsm`, `total`, `active`: the public functions.
- `inputs`, `sampling`, `groups`: the points. `distribution`, `families`, `tabulated`, `salib` and
  `poincare` give their laws, and `frames` reads tables of them.
- `model`, `host`, `outputs`: the user's function, traced or run in Python.
- `analysis` averages over the points, into `tally` and `precision`. From those, `index_bounds`
  finds the bounds and flags, which `result` holds and `table` shows.
"""
