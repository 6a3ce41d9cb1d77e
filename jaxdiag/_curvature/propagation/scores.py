"""Finding the product of queries and keys ahead of a softmax."""

import dataclasses

from jaxdiag._curvature.backprop.weights import Weights
from jaxdiag._curvature.propagation.curvature import Curvature
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.graph import Graph, Op
from jaxdiag._programs.dataflow.independence import Independence
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.operations.entrywise import Entrywise
from jaxdiag._programs.operations.shape import Move


def is_simple_step(op: Op) -> bool:
    """A move, a mask, a sum or a scaling."""
    return op.is_a(Move) or (op.is_a(Entrywise) and op.rule.is_linear_in(0))


@dataclasses.dataclass(frozen=True)
class Path:
    """The simple steps that lead to a value from the last products before it."""

    steps: list[Op]  # Last first, as are the products.
    products: list[Op]
    independence: dict[int, Independence]  # Of a cotangent of that value, on its way back.

    @classmethod
    def to(cls, value: int, known: Independence | None, graph: Graph, weights: Weights) -> "Path":
        path = cls([], [], {value: known or independence.of_signs(value, graph.shape(value))})
        for op in reversed(graph.ops):
            arriving = [path.independence[v] for v in op.outputs if v in path.independence]
            if not arriving:
                continue
            if op.is_a(Contraction):
                path.products.append(op)
            elif is_simple_step(op):
                path.steps.append(op)
                for position, v in enumerate(op.inputs):
                    for each in arriving if weights.is_activation(v) else ():
                        pulled = independence.to_operand(op, position, each)
                        independence.add(path.independence, v, pulled or ())
        return path


@dataclasses.dataclass(frozen=True)
class Scores:
    """A product of queries and keys that leads to a block like softmax."""

    path: Path
    product: Op
    key_axis: int  # Of the product's result.
    key_position: int  # Among its operands.

    @classmethod
    def before(cls, curvature: Curvature, weights: Weights) -> "Scores | None":
        if not curvature.works_by_rows:
            return None
        graph = curvature.block.graph
        path = Path.to(curvature.group[0], curvature.structure.independence[0], graph, weights)
        if len(path.products) != 1 or not path.products[0].is_matrix_product:
            return None
        (product,) = path.products
        if not all(weights.is_activation(v) for v in product.inputs):
            return None
        lengths = zip(
            path.independence[product.outputs[0]], graph.shape(product.outputs[0]), strict=True
        )
        mixed = [axis for axis, (parts, length) in enumerate(lengths) if parts.count < length]
        aligned = [(product.aligned_axes(i) or {}).values() for i in (0, 1)]
        owners = [i for i in (0, 1) for axis in mixed if axis in aligned[i]]
        return cls(path, product, mixed[0], owners[0]) if len(mixed) == len(owners) == 1 else None

    @property
    def keys(self) -> int:
        return self.product.inputs[self.key_position]

    @property
    def queries(self) -> int:
        return self.product.inputs[1 - self.key_position]
