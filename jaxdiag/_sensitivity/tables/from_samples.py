"""Sobol indices from given runs. Each fold of the rows corrects an expansion fitted to the others.

No run can be added, so every input is closed: see `indices.corrections`.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime import host
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.names import Names
from jaxdiag._core.vectors.order import with_keys_like
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._sensitivity.expansion import fit
from jaxdiag._sensitivity.expansion.terms import Expansion, Sets
from jaxdiag._sensitivity.indices import corrections
from jaxdiag._sensitivity.indices.findings import (
    Summary,
    heavy_tail_remark,
    output_weights,
    summarized,
)
from jaxdiag._sensitivity.indices.sets import count_indices, sets_of
from jaxdiag._sensitivity.indices.shares import Corrected
from jaxdiag._sensitivity.indices.units import Units
from jaxdiag._sensitivity.points.groups import Groups, members_of
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.points.joined import JoinedInputs
from jaxdiag._sensitivity.results.index_table import FROM_TABLE
from jaxdiag._sensitivity.results.indices import (
    Details,
    Figures,
    Layout,
    SobolIndices,
    assembled,
    warn_of_dropped,
)
from jaxdiag._sensitivity.tables import diagnosis
from jaxdiag._sensitivity.tables.marginals import Marginals, rank_errors
from jaxdiag._sensitivity.tables.reading import Table, check_same_rows, read_gradients

_FOLDS = 8
_MIN_RUNS = 32  # With fewer, the runs in a fold say too little of what the fit misses.
_CHUNK_NUMBERS = 2**21


def sobol_indices_from_samples(
    x: Any,
    y: Any,
    inputs: PyTree | None = None,
    *,
    gradients: Any = None,
    groups: Groups | None = None,
    second_order: bool = False,
    drop_invalid: bool = False,
) -> SobolIndices:
    """Estimates Sobol indices from runs that exist already, whatever design they follow.

    The call fits a sparse polynomial to the runs, and checks it on runs that it has not seen. The
    result prints the share of the variance that the fit misses, and each interval includes that
    share. The call warns if the columns are correlated, if they do not follow `inputs`, or if the
    fit explains little. It runs on the host, and not under `jit`.

    Args:
        x: The runs' inputs: an array with a row for each run, a DataFrame, or a tree of arrays such
            as `sample_inputs` returns. Columns of text or dates are left out.
        y: Their outputs: an array with the runs along axis 0, a Series, a DataFrame or a dict.
        inputs: The independent distributions that the rows were drawn from, as in `sobol_indices`.
            They are matched to the columns by name, or by position if one side has no names.
            Without them, each column's ranks stand for its distribution, and the intervals count
            the error of that too.
        gradients: The derivatives of y at each run, shaped like `x`. They improve the fit, and need
            `inputs`. For several outputs, each array has the output's axes after that of the runs.
        groups, second_order: As in `sobol_indices`.
        drop_invalid: Leave out the rows with a value that is missing or not finite. Otherwise they
            make the indices NaN.

    >>> inputs = {"a": jd.Uniform(-1, 1), "b": jd.Uniform(0, 2)}
    >>> x = jd.sample_inputs(inputs, jax.random.key(0), 100)
    >>> found = jd.sobol_indices_from_samples(x, x["a"] * x["b"], inputs)
    >>> [round(float(each.value["a"]), 3) for each in (found.first_order, found.total)]
    [0.75, 1.0]
    """
    of_x, of_y = Table.of(x, "x"), Table.of(y, "y")
    check_same_rows(x, y, (len(of_x.rows), len(of_y.rows)))
    laws = None if inputs is None else Inputs.of(inputs, may_be_discrete=True)
    if laws is None:
        if gradients is not None:
            raise ValueError(
                "`gradients` need `inputs`, since a column's ranks have no derivative."
            )
        like, names, space, points = of_x.like, None, Space.of(of_x.like, "x"), of_x.rows
    else:
        like, names, space, groups = laws.result_like(), laws.names, laws.space, laws.groups(groups)
        points = of_x.matched(like, names, "x")
    members = members_of(groups, space, names)
    sets = sets_of(members, space.size, second_order)
    layout = Layout.of(like, names, members, *of_y.as_outputs())
    count_indices(sets, of_y.rows.shape[1], second_order)
    labels = Names.of(like, "x", given=names).at(range(space.size))

    is_valid = np.isfinite(points).all(1), np.isfinite(of_y.rows)
    failed = ~is_valid[1].any(0) if drop_invalid else ~is_valid[1].all(0) | ~is_valid[0].all()
    kept = is_valid[0] & is_valid[1][:, ~failed].all(1)
    num_invalid = int(np.sum(~(is_valid[0] & is_valid[1].all(1))))
    _check_columns(points, labels)
    points, outputs = points[kept], np.where(failed, 0, of_y.rows[kept])
    clusters = diagnosis.clusters(points) if len(points) else np.zeros(0, int)
    apart = np.unique(clusters, return_index=True)[1]
    _check_enough(len(apart), len(points), len(kept))

    units, slopes = Units.of(outputs, of_y.eps), None
    if laws is None:
        marginals = Marginals.of_ranks(points)
    else:
        marginals = Marginals.of_laws(JoinedInputs.of(laws), points, gradients is not None)
        if marginals.stretches is not None:
            given = read_gradients(gradients, laws, of_y.rows.shape)[kept]
            slopes = given * marginals.stretches[..., None] / units.unit
    with host.numpy_rules():
        data = fit.Data(marginals.t, units.measured(outputs), slopes)
        summary = _cross_validated(data, marginals, clusters, sets, second_order, units)
    faults = [
        diagnosis.correlation(points[apart], labels),
        None if marginals.levels is None else diagnosis.mismatch(marginals.levels[apart], labels),
    ]
    doubts = [
        diagnosis.poor_fit(summary.missed[:-1], len(apart), space.size),
        heavy_tail_remark(summary.peak, len(points)),
    ]
    remarks = tuple(filter(None, [*faults, *doubts]))
    for remark in remarks:
        checks.warn(remark)
    _warn_of_invalid(num_invalid, len(kept), drop_invalid)
    if any(faults):
        summary = _changed(summary, lambda _, x: x._replace(low=0 * x.low, high=0 * x.high + 1))
    summary = summary.voided(failed).in_type(trees.wide_dtype(float), np.ones(len(failed)))
    source = "each column's ranks" if laws is None else "the given distributions"
    costs = len(points) * (slopes is not None), len(kept), num_invalid
    label = f"{len(points):,} runs{' with gradients' * (slopes is not None)}, under {source}"
    details = Details(summary.second, summary.missed)
    result = assembled(summary.findings, layout, _FOLDS, costs, label, FROM_TABLE, details, remarks)
    return with_keys_like(like, jax.device_put(result))


def _cross_validated(
    data: fit.Data,
    marginals: Marginals,
    clusters: np.ndarray,
    sets: Sets,
    second_order: bool,
    units: Units,
) -> Summary:
    basis, count = marginals.basis, int(clusters.max()) + 1
    places = np.random.default_rng(0).permutation(count)[clusters]
    # A fit takes one row of each cluster first. The others repeat much of what that row says.
    is_repeat = np.ones(len(clusters), bool)
    is_repeat[np.unique(clusters, return_index=True)[1]] = False
    order = np.lexsort((places, is_repeat))
    num_joint = fit.max_joint(len(basis.norms), sets.size, False)
    width = max(basis.norms.size, sets.size ** (1 + second_order) * data.y.shape[1])
    options = {"has_closed": True, "second_order": second_order}
    fits, expansions, tallies = [], [], []
    for fold in range(_FOLDS):
        is_held = places % _FOLDS == fold
        rows = order[~is_held[order]][: fit.max_runs(basis)]
        training = jax.tree.map(lambda a, rows=rows: a[rows], data)
        fits.append(fit.sparse_terms(basis, training, units.rounding, num_joint, True))
        h, held = Expansion.of(*fits[-1][:2], num_joint), np.flatnonzero(is_held)
        chunks = np.array_split(held, min(len(held) * width // _CHUNK_NUMBERS + 1, len(held)))
        parts = (
            corrections.at_points(h, basis, sets, data.t[k], data.y[k], None, **options)
            for k in chunks
        )
        expansions.append(h)
        tallies.append(functools.reduce(corrections.added, parts))
    stacked, at_points = (
        jax.tree.map(lambda *x: np.stack(x), *each) for each in (expansions, tallies)
    )
    found = Corrected(stacked, basis, sets, at_points, None, None, count, may_jump=True)
    scale = np.ones(data.y.shape[1])
    summary = summarized(float(np.finfo(trees.wide_dtype(float)).eps), found, units, scale)
    if marginals.levels is not None:
        return summary
    weights = output_weights(found.variance.mean(0), units, scale)
    errors = rank_errors(fits[0].coefficients, marginals, sets, second_order, weights)

    def widened(kind: int, own: Figures) -> Figures:
        low, high = (
            np.hypot(x, errors[kind] / count**0.5) for x in (own.low_error, own.high_error)
        )
        return own._replace(low_error=low, high_error=high)

    return _changed(summary, widened)


def _changed(summary: Summary, change: Any) -> Summary:
    """With `change(kind, figures)` for each kind of index, numbered as in `ByIndex`."""
    findings = summary.findings
    findings = findings._replace(first=change(0, findings.first), total=change(1, findings.total))
    return summary._replace(findings=findings, second=summary.second and change(2, summary.second))


def _check_columns(points: np.ndarray, labels: list[str]) -> None:
    for i in np.flatnonzero(np.isnan(points).all(0))[:1]:
        raise ValueError(
            f"The column {labels[i]} of `x` is empty: it is NaN in every row. Leave it out."
        )


def _check_enough(independent: int, valid: int, given: int) -> None:
    if independent < _MIN_RUNS:
        notes = [
            f" {given - valid:,} of the {given:,} rows have a missing value." * (valid < given),
            " Rows that share their values count as one." * (independent < valid),
        ]
        raise ValueError(
            f"There are too few runs: {independent} independent ones, where checking a fit takes "
            f"{_MIN_RUNS}.{''.join(notes)} Add runs, for example at the points of `sample_inputs`."
        )


def _warn_of_invalid(invalid: int, count: int, dropped: bool) -> None:
    said = f"{invalid:,} of the {count:,} rows have a value that is missing or not finite"
    if dropped:
        warn_of_dropped(said, invalid, count)
    elif invalid:
        checks.warn(
            f"{said}, which makes indices NaN. Pass `drop_invalid=True` to leave those out."
        )
