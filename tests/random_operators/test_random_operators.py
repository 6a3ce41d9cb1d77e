from tests.helpers import sweep
from tests.random_operators.check import outcome


@sweep("seed", range(5000, 5066), quick=[5005, 5006, 5007, 5008])
def test_the_default_call_keeps_its_promises(seed):
    found = outcome(seed)
    assert found.faults == [], found
