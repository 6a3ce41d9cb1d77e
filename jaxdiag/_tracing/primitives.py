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
    KEEPS_ORDER = enum.auto()
    """Entry k of an operand that has the result's size reaches only entry k of the result."""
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


_TABLE = {
    Trait.LINEAR | Trait.KEEPS_ORDER | Trait.MOVES: """
        broadcast_in_dim convert_element_type copy name pvary reshape reshard sharding_constraint
        squeeze""",
    Trait.LINEAR | Trait.KEEPS_ORDER: "add add_any neg select_n sub",
    Trait.LINEAR | Trait.MOVES: "concatenate rev stack tile transpose",
    Trait.LINEAR | Trait.MOVES | Trait.SLICES: "slice split unstack",
    Trait.LINEAR: """
        abs clamp cumsum dynamic_slice dynamic_update_slice gather max min pad reduce_max
        reduce_min reduce_sum reduce_window_max reduce_window_sum scatter-add""",
    Trait.PRODUCT | Trait.KEEPS_ORDER: "mul",
    Trait.PRODUCT | Trait.CONTRACTS: "conv_general_dilated dot_general",
    Trait.KEEPS_ORDER: "div",
    Trait.CALL: "closed_call eval_jaxpr jit",
    Trait.CUSTOM_RULE: "custom_jvp_call custom_vjp_call custom_vmap_call",
    Trait.FORWARD_STUB: "call_hi_primitive_linearized custom_lin",
    Trait.COLLECTIVE: """
        all_gather all_gather_invariant all_gather_reduced all_to_all pmax pmin ppermute psum
        psum_invariant ragged_all_to_all reduce_scatter unreduced_psum unreduced_reduce_scatter""",
    Trait.CALLBACK: "io_callback pure_callback",
    Trait.CALLBACK | Trait.PRINTS: "debug_callback",
    Trait.PRINTS: "debug_print",
    Trait.WRITES: "addupdate swap",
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
