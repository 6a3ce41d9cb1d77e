"""A new primitive in JAX is safe, but someone should decide whether it deserves a rule."""

import subprocess
import sys

from jaxdiag._programs.operations import RULES
from jaxdiag._programs.tracing.control_flow import PRIMITIVES

GENERAL_WAY = {
    "dense linear algebra": "cholesky eig eigh fft lu qr svd",
    "sparse matrices": """
        bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_fromdense bcoo_sort_indices
        bcoo_spdot_general bcoo_sum_duplicates bcoo_todense bcoo_transpose bcsr_dot_general
        bcsr_extract bcsr_fromdense bcsr_todense coo_fromdense coo_matmat coo_matvec coo_todense
        csr_fromdense csr_matmat csr_matvec csr_todense todense""",
    "orderings, and reductions by any function": """
        approx_top_k reduce reduce_prod reduce_window sort top_k""",
    "scatters": "scatter-max scatter-min scatter-mul scatter-sub",
    "special functions": """
        acospi asinpi atan2pi atanpi cospi exp2m1 fma fmuladd igamma igammac
        log2 log2p1 nextafter polynomial random_gamma_grad regularized_incomplete_beta
        sinpi tanpi""",
    "bits and keys": """
        bitcast_convert_type eq_to from_edtype le_to lt_to mulhi random_fold_in random_seed
        random_split random_unwrap random_wrap raw_bits shift_left shift_right_arithmetic
        shift_right_logical to_edtype xor""",
    "state": """
        accum_grad_in_ref box_get box_set check empty_ref free_ref log_extend log_read new_box
        new_log run_state""",
    "placement, and hints to the compiler": """
        dce_sink inspect_sharding layout_constraint optimization_barrier
        preduced reduced_vary_cast reduced_vary_cast_p relayout stage tie
        vary_unreduced_cast vary_unreduced_cast_p with_memory_space_constraint
        xla_metadata_value""",
    "opaque calls": """
        call_hi_primitive composite ffi_call linear_call program_order remat_opt
        xla_metadata_call""",
}
# In a new process, since other libraries add primitives of their own when they are imported.
LISTING = """
import jax.experimental.sparse, jax.scipy.linalg, jax.scipy.special
print(*(primitive.name for primitive in jax.interpreters.ad.primitive_jvps))
"""


def test_every_primitive_with_a_derivative_has_been_considered():
    found = set(subprocess.check_output([sys.executable, "-c", LISTING], text=True).split())
    general = set(" ".join(GENERAL_WAY.values()).split())
    assert {"dot_general", "sort"} < found
    assert found - general - (RULES.keys() | PRIMITIVES.keys()) == set()
    assert general & (RULES.keys() | PRIMITIVES.keys()) == set()
