"""The one table of what JAX's primitives do.

A primitive that is not listed has no traits. Every reader of the table then assumes the worst of
it, so a new primitive in JAX can cost speed or variance, but not correctness.
"""

import enum

from jax.extend import core


class Trait(enum.Flag):
    NONE = 0
    LINEAR = enum.auto()
    """It has no curvature in all its floating-point operands together, except at kinks."""
    PRODUCT = enum.auto()
    """It is linear in each of its two operands while the other is fixed."""
    CONTRACTS = enum.auto()
    """It is a product that sums over entries, as a network's layers do."""
    ENTRYWISE = enum.auto()
    """Each entry of its result comes from the same entry of its operands, which broadcast."""
    REDUCES = enum.auto()
    """It removes the axes that its `axes` parameter lists by position."""
    WINDOWED = enum.auto()
    """It works on sliding windows."""
    CUMULATIVE = enum.auto()
    """It works along the one axis that its `axis` parameter names."""
    NO_DERIVATIVE = enum.auto()
    """Its derivative is zero wherever it has one."""
    MOVES = enum.auto()
    """It only relocates, copies or converts entries."""
    SLICES = enum.auto()
    """It cuts its operand at places that are known at trace time."""
    CALL = enum.auto()
    """It only runs its body."""
    CUSTOM_RULE = enum.auto()
    """It runs its body, but transformations use Python rules in place of that."""
    FORWARD_STUB = enum.auto()
    """It stands for the forward derivative of a `custom_vjp`, and cannot be compiled."""
    COLLECTIVE = enum.auto()
    """It exchanges data along the axes that it names."""
    CALLBACK = enum.auto()
    """It runs the Python function in its `callback` parameter."""
    PRINTS = enum.auto()
    """Its effect is only for people to read, so it may be left out."""
    WRITES = enum.auto()
    """It writes to a `Ref`."""
    RANDOM = enum.auto()
    """It draws random numbers from a key."""


_TABLE = {
    Trait.LINEAR | Trait.MOVES | Trait.ENTRYWISE: """
        convert_element_type copy name pvary reshard sharding_constraint CheckpointName""",
    Trait.LINEAR
    | Trait.MOVES: "broadcast_in_dim concatenate reshape rev squeeze stack tile transpose",
    Trait.LINEAR | Trait.MOVES | Trait.SLICES: "slice split unstack",
    Trait.LINEAR
    | Trait.ENTRYWISE: "abs add add_any clamp max min neg reduce_precision select_n sub",
    Trait.LINEAR | Trait.REDUCES: "reduce_max reduce_min reduce_sum",
    Trait.LINEAR | Trait.REDUCES | Trait.COLLECTIVE: "pmax pmin psum psum_invariant",
    Trait.LINEAR | Trait.WINDOWED: """
        reduce_window_max reduce_window_min reduce_window_sum select_and_gather_add
        select_and_scatter_add""",
    Trait.LINEAR | Trait.CUMULATIVE: "cummax cummin cumsum",
    Trait.LINEAR: "dynamic_slice dynamic_update_slice gather pad scatter-add",
    Trait.PRODUCT | Trait.ENTRYWISE: "mul",
    Trait.PRODUCT | Trait.CONTRACTS: "conv_general_dilated dot_general",
    Trait.ENTRYWISE: """
        acos acosh and asin asinh atan atan2 atanh cbrt complex conj cos cosh digamma div eq erf
        erf_inv erfc exp exp2 expm1 ge gt imag integer_pow is_finite le lgamma log log1p logistic lt
        ne not one_minus_square or pow real rem rsqrt sin sinh sqrt square tan tanh""",
    Trait.ENTRYWISE | Trait.NO_DERIVATIVE: "ceil floor round sign stop_gradient",
    Trait.CUMULATIVE: "cumlogsumexp cumprod",
    Trait.CALL: "closed_call eval_jaxpr jit",
    Trait.CUSTOM_RULE: "custom_jvp_call custom_vjp_call custom_vmap_call",
    Trait.FORWARD_STUB: "call_hi_primitive_linearized custom_lin",
    Trait.COLLECTIVE: """
        all_gather all_gather_invariant all_gather_reduced all_to_all ppermute ragged_all_to_all
        reduce_scatter unreduced_psum unreduced_reduce_scatter""",
    Trait.CALLBACK: "io_callback pure_callback",
    Trait.CALLBACK | Trait.PRINTS: "debug_callback",
    Trait.PRINTS: "debug_print",
    Trait.WRITES: "addupdate swap",
    Trait.RANDOM: "random_bits random_gamma random_poisson rng_bit_generator threefry2x32",
}
_TRAITS = {name: traits for traits, names in _TABLE.items() for name in names.split()}

# JAX's upgrade flags replace these primitives by one, whose parameter says which it stands for.
_UPGRADED = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "remat2",
}


def name(eqn: core.JaxprEqn) -> str:
    """The primitive's name, the same with and without JAX's upgrade flags."""
    if eqn.primitive.name != "call_hi_primitive":
        return eqn.primitive.name
    kind = type(eqn.params["_prim"]).__name__
    return _UPGRADED.get(kind, kind)


def has(eqn: core.JaxprEqn, trait: Trait) -> bool:
    """Whether the primitive has `trait`, or any one of several that are joined by `|`."""
    return bool(_TRAITS.get(name(eqn), Trait.NONE) & trait)
