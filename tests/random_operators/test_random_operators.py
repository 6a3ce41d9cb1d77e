from tests.helpers import sweep
from tests.random_operators.check import outcomes


@sweep("seed", range(5010, 5070), quick=[5010, 5011, 5021, 5022])
def test_the_default_call_keeps_its_promises(seed):
    assert [(found, found.faults) for found in outcomes(seed) if found.faults] == []
