"""The modules by which pickles name their classes, and where those are now.

A name here is part of a stored format, so a class that moves keeps it.
"""

import sys
from types import ModuleType

from jaxdiag._core import statistics
from jaxdiag._core.statistics import calibrated, estimate
from jaxdiag._sensitivity.models import outputs
from jaxdiag._sensitivity.results import precision, sensitivity, sums

_STORED: dict[str, tuple[ModuleType, list[type]]] = {
    "_statistics": (statistics, []),
    "_statistics.calibrated": (calibrated, [calibrated.Calibrated]),
    "_statistics.estimate": (estimate, [estimate.Approximated]),
    "_sensitivity.outputs": (outputs, [outputs.Outputs]),
    "_sensitivity.precision": (
        precision,
        [precision.Ingredients, precision.Measures, precision.Precision, precision.Spread],
    ),
    "_sensitivity.result": (sensitivity, [sensitivity.Design, sensitivity._Format1]),
    "_sensitivity.tally": (sums, [sums.RunningSums, sums.Terms]),
}
for _name, (_module, _classes) in _STORED.items():
    sys.modules[f"jaxdiag.{_name}"] = _module
    for _class in _classes:
        _class.__module__ = f"jaxdiag.{_name}"
