"""The ways that a call may take at run time. Stored results number them, so a new one goes last."""

from jaxdiag._core.statistics.description import Choice

EXACT = Choice("Exact", "exact")
PROBES = Choice("Auto, with plain probes", "signs")
UNIT_VECTORS = Choice("Auto, with unit vectors", "exact")
SEARCH = Choice("Auto, with a search that is exact to rounding", "searched")
UNFINISHED_SEARCH = Choice("Auto, with a search that left some entries to probes", "searched")
LATTICE = Choice("Auto, with a lattice colouring", "sphere")
FIT = Choice("Auto, with a low-rank fit", "signs")
FIT_AND_LATTICE = Choice("Auto, with a low-rank fit and a lattice colouring", "sphere")
PROPAGATION = Choice("CurvaturePropagation", "approximate")

WAYS = (EXACT, PROBES, UNIT_VECTORS, SEARCH, UNFINISHED_SEARCH, LATTICE, FIT, FIT_AND_LATTICE)
WAYS_FOR_A_LOSS = (*WAYS, PROPAGATION)


def number(way: Choice) -> int:
    return WAYS_FOR_A_LOSS.index(way) + 1
