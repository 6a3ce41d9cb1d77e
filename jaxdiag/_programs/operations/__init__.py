"""All that jaxdiag knows of JAX's primitives: one rule for each, in one file for each family.

`rule.py` says what a rule can declare, and docs/engine.md how to add one. Code elsewhere asks the
rule, or tests its class, and never looks at a primitive's name.
"""

from jaxdiag._programs.operations import (
    convolution,
    dot,
    effects,
    entrywise,
    lookup,
    reduction,
    shape,
)
from jaxdiag._programs.operations.rule import RULES, Linearity, Rule, rule_of

__all__ = [
    "RULES",
    "Linearity",
    "Rule",
    "convolution",
    "dot",
    "effects",
    "entrywise",
    "lookup",
    "reduction",
    "rule_of",
    "shape",
]
