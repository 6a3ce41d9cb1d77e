"""Global sensitivity analysis.

`dgsm` and `active` average derivatives: `analysis` takes points from `points`, whose laws are in
`distributions`, runs one of `models` at each, and averages into `results`. The Sobol indices come
from an `expansion` that is fitted to the runs: in `indices` from a design of our own, and in
`tables` from the user's.
"""

import sys
from types import ModuleType

from jaxdiag._sensitivity.models import outputs
from jaxdiag._sensitivity.results import precision, sensitivity, sums

# Stored results name their classes by these modules, which is part of their format.
_STORED: dict[str, tuple[ModuleType, list[type]]] = {
    "outputs": (outputs, [outputs.Outputs]),
    "precision": (
        precision,
        [precision.Ingredients, precision.Measures, precision.Precision, precision.Spread],
    ),
    "result": (sensitivity, [sensitivity.Design, sensitivity._Format1]),
    "tally": (sums, [sums.RunningSums, sums.Terms]),
}
for _name, (_module, _classes) in _STORED.items():
    sys.modules[f"{__name__}.{_name}"] = _module
    for _class in _classes:
        _class.__module__ = f"{__name__}.{_name}"
