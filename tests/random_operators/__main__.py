"""Many random operators: `python -m tests.random_operators FIRST_SEED COUNT`."""

import collections
import sys

import numpy as np

from tests.random_operators.check import outcomes

first, count = map(int, sys.argv[1:])
by_way = collections.defaultdict(list)
for seed in range(first, first + count):
    for found in outcomes(seed):
        by_way[found.kind, found.way].append(found)
        if found.faults:
            print(seed, *found.faults, found, flush=True)
print("Kind, way: runs; most products; worst ratio; least and mean coverage; worst exact entry")
for (kind, way), runs in sorted(by_way.items()):
    products, ratio, coverage, worst = np.array([run[2:6] for run in runs]).T
    print(
        f"{kind}, {way}: {len(runs)}; {products.max():.0f}; {ratio.max():.2g}; "
        f"{coverage.min():.3f}, {coverage.mean():.3f}; {worst.max():.1g}"
    )
sys.exit(any(run.faults for runs in by_way.values() for run in runs))
