"""The inputs or groups that get indices, and the limits on their number."""

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime import host
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._sensitivity.expansion.terms import Sets

_MAX_INDICES = 2**27  # The sums behind each index take some hundred numbers.
_MAX_PAIRS = 2**20


def sets_of(members: dict[str, PyTree], num_inputs: int, second_order: bool) -> Sets:
    if not members:
        return Sets(None, num_inputs)
    xp = host.namespace(members)
    rows = xp.stack(
        [xp.concatenate([x.ravel() for x in jax.tree.leaves(m)]) for m in members.values()]
    )
    if checks.is_traced(rows):
        if second_order:
            raise ValueError(
                "`second_order=True` needs groups that do not overlap, and these depend on a "
                "traced value. Pick their inputs by fixed positions or by names."
            )
        return Sets(rows, len(rows))
    rows = np.asarray(rows)
    if second_order and (counts := rows.sum(0)).max() > 1:
        a, b, *_ = (name for name, row in zip(members, rows, strict=True) if row[counts.argmax()])
        raise ValueError(
            f"The groups {a!r} and {b!r} share an input, so their interaction has no meaning. For "
            "`second_order=True`, put each input in one group at most."
        )
    return Sets(rows, len(rows))


def count_indices(sets: Sets, num_outputs: int, second_order: bool) -> int:
    """The number of indices of the most numerous kind. Too many are refused."""
    count = num_outputs * sets.size ** (1 + second_order)
    limit = _MAX_PAIRS if second_order else _MAX_INDICES
    if count > limit:
        raise ValueError(
            f"{num_outputs:,} outputs and {sets.size:,} inputs make more "
            f"{'second-order ' * second_order}indices than the limit of {limit:,}. Analyse fewer "
            "outputs, or pass `groups`."
        )
    return count
