"""Random networks, as source code that can be printed, run and made smaller.

A network works on `h` and on an earlier value `g`. Both have the shape (tokens, features), after an
axis of examples if it is batched. Every length is 4, so that a confusion of axes gives a wrong
number and not just a wrong shape. In each list below, the first choice is the simplest.
"""

import dataclasses
import re
import textwrap

import numpy as np

# `k` counts the steps of the innermost loop, and `sliced` is that step's part of a stack.
# `rows` is a lookup with repeated indices, and `window` slides along a table as `k` grows.
MATRICES = [
    'p["u"]',
    'p["v"]',
    'p["u"].T',
    'p["stack"][1]',
    'p["stack"][k % 2]',
    "sliced",
    "sliced",
    'p["table"][1:5]',
    'p["table"][jnp.array([2, 0, 2, 5])]',
    "rows",
    "rows[::-1].T",
    'lax.dynamic_slice_in_dim(p["table"], k, 4)',
    'jnp.concatenate([p["u"][:2], p["v"][2:]])',
    'jnp.concatenate([p["u"][:, 1:3], p["u"][:, 2:]], 1)',
    'jnp.concatenate([window, p["v"][:2]])',
    'p["u"].reshape(2, 2, 4).swapaxes(0, 1).reshape(4, 4)',
    '(p["v"] * FIXED)',
    'jnp.pad(p["u"][1:], ((0, 1), (0, 0)))',
    'jnp.tile(p["v"][:2], (2, 1))',
    'p["v"].at[1].set(p["b"])',
    '(p["u"] / jnp.linalg.norm(p["u"], axis=0))',
    '(p["u"] + jnp.outer(p["b"], p["v"][0]))',
]
VECTORS = [
    'p["b"]',
    'p["u"][0]',
    'p["v"][:, 1]',
    'p["b"][0]',
    'p["b"][::-1]',
    'p["b"][:, None]',
    'p["table"][k]',
    "sliced[2]",
    "rows[0]",
    "rows[1]",
    "rows[0]",
    "rows[1]",
    "window[0]",
    "window[1]",
    'p["b"][jnp.array([0, 0, 3, 1])]',
    'jnp.diagonal(p["u"])',
    'jnp.exp(p["b"])',
]
CHOICES = {
    "M": MATRICES,
    "v": VECTORS,
    "row": ['p["b"]', "window[0]", "window[1]", "window[0]", "window[1]", "rows[0]", "rows[1]"],
    "f": [
        *("jnp.tanh", "jnp.sin", "jax.nn.gelu", "jax.nn.relu", "jax.nn.silu", "jax.nn.softplus"),
        *("jnp.abs", "lax.bessel_i1e", "straight_through", "doubled_gradient"),
    ],
    "axis": ["-1", "-2"],
    "reverse": ["False", "True"],
}

# Each is the new `h`. They keep the examples apart.
STEPS = [
    "{f}(h)",
    "{f}(h @ {M} + {v})",
    "{f}(h @ {M})",
    "h @ {M}",
    "{M} @ h",
    "h * {v}",
    "h + {v}",
    "h * {row} + g * {row}",
    "h + {M}",
    "h * g",
    "h - g / 2",
    "h / (1 + g**2)",
    "jnp.maximum(h, g + 0.1)",
    "lax.stop_gradient(h) * g + h",
    "jnp.where(FIXED > 0, h, g)",
    'h + p["table"][ids]',
    'h * jnp.take(p["u"], ids, 0, mode="clip")',
    'jnp.einsum("...td,...tdf->...tf", h, p["stack"][ids % 2])',
    "jnp.take_along_axis(h, ids[..., None] % 4, {axis}) * jnp.ones(4) + g",
    "h[..., jnp.array([1, 1, 0, 3]), :]",
    "jnp.concatenate([h[..., :1], g[..., 1:]], -1)",
    "jnp.concatenate([jax.nn.glu(h @ {M}), g[..., :2]], -1)",
    "jnp.roll(h, 1, {axis})",
    "h.at[..., 0].set(0)",
    "h.at[..., 1, :].set({row})",
    "h.at[..., jnp.array([0, 2, 2]), :].add(g[..., 1:, :])",
    "h.at[..., 2].multiply(g[..., 0])",
    "lax.dynamic_update_slice_in_dim(h, g[..., :2, :], k, h.ndim - 2)",
    "jnp.pad(h[..., :3], [(0, 0)] * (h.ndim - 1) + [(1, 0)])",
    "h.mT",
    "h.reshape(*h.shape[:-1], 2, 2).swapaxes(-2, -3).reshape(h.shape)",
    "(h.reshape(-1, 4) @ {M}).reshape(h.shape)",
    "h.mean({axis}, keepdims=True) + 0 * g",
    "h * jax.nn.sigmoid(h.max({axis}, keepdims=True))",
    "pooled(h, lax.add, 0.0) / 2",
    "pooled(h, lax.max, -jnp.inf)",
    "jnp.cumsum(h, {axis}) / 2",
    "jnp.sort(h, {axis})",
    "h + lax.top_k(h, 2)[0].sum(-1, keepdims=True)",
    "jax.nn.standardize(h, {axis}, epsilon=0.5) * {v}",
    "h * lax.rsqrt(0.5 + jnp.mean(h**2, -1, keepdims=True))",
    "jax.nn.softmax(h, {axis})",
    "jax.nn.softmax((h @ {M}) @ (g @ {M}).mT / 2) @ h",
    'convolved(h, p["stack"])',
    "convolved(h, jnp.stack([{M}, {M}]))",
    "jnp.fft.irfft(jnp.fft.rfft(h) * jnp.array([1, 1j, 2]))",
    'by_experts(h, p["stack"])',
]
# Only a batched network can do these.
MIXING_STEPS = [
    "jax.nn.standardize(h, 0, epsilon=0.5) * {v}",
    "h + jnp.roll(g, 1, 0)",
    "h + h.swapaxes(0, 1)",
    'h * p["stack"].reshape(4, 2, 4)[:, :1]',
]
# Each is the new `h`, from `inner(h, g, k, sliced)`.
NESTS = [
    "jax.jit(inner)(h, g, k, sliced)",
    "jax.checkpoint(inner)(h, g, k, sliced)",
    "lax.cond(FIXED[0, 0] < 9, inner, lambda h, *_: h @ {M}, h, g, k, sliced)",
    "lax.cond(FIXED[0, 0] > 9, inner, lambda h, *_: h * {v}, h, g, k, sliced)",
    "lax.fori_loop(0, 3, lambda k, h: jnp.tanh(inner(h, g, k, sliced)), h)",
    'carried(lambda h, k, w: inner(h, g, k, w), h, p["stack"], {reverse})',
    'carried(lambda h, k, w: inner(h, g, k, w), h, p["stack"][jnp.array([1, 1])], {reverse})',
    "lax.map(lambda x: inner(x, h, k, sliced), jnp.stack([h, g])).mean(0)",
    "delayed(lambda h, k: inner(h, g, k, sliced), h, lambda window: ({row}, {row}), p)",
    "delayed(lambda h, k: inner(h, g, k, sliced), h, lambda window: ({row}, {row}), p)",
]
# A cond on the data becomes a select if each example is mapped, so only a batched network has it.
MIXING_NESTS = ["lax.cond(h.sum() > 0, inner, lambda h, *_: jnp.cos(h), h, g, k, sliced)"]
# The same function, with the same places to fill.
SPELLINGS = {
    "{f}(h)": "{f}(jax.device_put(h))",
    "{f}(h @ {M} + {v})": '{f}(jnp.einsum("...td,df->...tf", h, {M}) - -{v})',
    "{f}(h @ {M})": "{f}(h.reshape(-1, 4) @ {M}).reshape(h.shape)",
    "h @ {M}": "({M}.T @ h.mT).mT",
    "h * {v}": "(h + h) * {v} / 2",
    "h + {v}": "jnp.concatenate([h[..., :1], h[..., 1:]], -1) + {v}",
    "jnp.where(FIXED > 0, h, g)": "h * (FIXED > 0) + g * (FIXED <= 0)",
    "h.at[..., 0].set(0)": "jnp.where(jnp.arange(4) > 0, h, 0)",
    "pooled(h, lax.add, 0.0) / 2": "(np.eye(4) + np.eye(4, k=1)) @ h / 2",
    "h.mT": 'jnp.einsum("...ij->...ji", h)',
    "jnp.pad(h[..., :3], [(0, 0)] * (h.ndim - 1) + [(1, 0)])": "h @ np.eye(4, k=1)",
}
HEADS = ["h[..., -1, :3]", "h.mean(-2)[..., :3]", "(h @ {M})[..., :2, :2]", "h[..., 0, :] @ {M}"]
LOSSES = ["squared_error", "softmax_cross_entropy", "own"]

PRELUDE = """\
rows = p["table"][jnp.array([0, 0, 3, 0])]
window = lax.dynamic_slice_in_dim(p["table"], k, 2)
"""


@dataclasses.dataclass(frozen=True)
class Node:
    """A template, what fills each of its places, and for a nest the nodes of `inner`."""

    template: str
    fillers: tuple[str, ...]
    body: tuple["Node", ...] | None = None

    @classmethod
    def drawn(cls, rng, templates, body=None):
        template = _pick(rng, templates)
        return cls(template, tuple(_pick(rng, CHOICES[kind]) for kind in _places(template)), body)

    def expression(self):
        return re.sub(r"{\w+}", "{}", self.template).format(*self.fillers)

    def respelled(self):
        body = None if self.body is None else tuple(node.respelled() for node in self.body)
        return Node(SPELLINGS.get(self.template, self.template), self.fillers, body)

    def simpler(self):
        for i, kind in enumerate(_places(self.template)):
            if self.fillers[i] != CHOICES[kind][0]:
                fillers = (*self.fillers[:i], CHOICES[kind][0], *self.fillers[i + 1 :])
                yield dataclasses.replace(self, fillers=fillers)
        for body in _simpler_bodies(self.body or ()):
            yield dataclasses.replace(self, body=body)


@dataclasses.dataclass(frozen=True)
class Program:
    seed: int
    batched: bool
    loss: str
    body: tuple[Node, ...]
    head: Node

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        batched = bool(seed % 2)
        mixes = batched and rng.random() < 0.3
        steps, nests = STEPS + MIXING_STEPS * 2 * mixes, NESTS + MIXING_NESTS * mixes

        def body(depth, most):
            return tuple(
                Node.drawn(rng, nests, body(depth - 1, 2))
                if depth and rng.random() < 0.22
                else Node.drawn(rng, steps[:8] if rng.random() < 0.35 else steps)
                for _ in range(rng.integers(most // 2, most + 1))
            )

        return cls(seed, batched, _pick(rng, LOSSES), body(2, 4), Node.drawn(rng, HEADS))

    @classmethod
    def shallow(cls, seed):
        """Two hidden layers and no attention, with anything else between them."""
        rng = np.random.default_rng(seed)
        batched = bool(seed % 2)
        steps = STEPS + MIXING_STEPS * batched
        layers = [step for step in steps if _is_layer(step) and "softmax" not in step]
        others = [step for step in steps if not _is_layer(step)]
        nests = [nest for nest in NESTS if "@" not in nest]

        def stage():
            after = [Node.drawn(rng, others) for _ in range(rng.integers(3))]
            if after and rng.random() < 0.3:
                after = [Node.drawn(rng, nests, tuple(after))]
            return Node.drawn(rng, layers), *after, Node.drawn(rng, ["{f}(h)"])

        return cls(seed, batched, _pick(rng, LOSSES), stage() + stage(), Node.drawn(rng, HEADS[2:]))

    def respelled(self):
        """The same function, with every step that has another spelling written that way."""
        return dataclasses.replace(self, body=tuple(node.respelled() for node in self.body))

    def source(self):
        start = 'g, k, sliced = jnp.cos(h), 1, p["stack"][0]\n'
        lines = start + _lines(self.body) + f"return {self.head.expression()}\n"
        return "def network(p, h, ids):\n" + textwrap.indent(lines, "    ")

    def simpler(self):
        """Programs that are one step smaller, the largest steps first."""
        for body in _simpler_bodies(self.body):
            yield dataclasses.replace(self, body=body)
        plain = [] if self.head.template == HEADS[0] else [Node(HEADS[0], ())]
        for head in [*plain, *self.head.simpler()]:
            yield dataclasses.replace(self, head=head)
        if self.loss != LOSSES[0]:
            yield dataclasses.replace(self, loss=LOSSES[0])

    def __str__(self):
        return f"# seed {self.seed}, batched={self.batched}, loss {self.loss}\n{self.source()}"


def _is_layer(step):
    return any(word in step for word in ("@", "einsum", "convolved", "by_experts"))


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _places(template):
    return re.findall(r"{(\w+)}", template)


def _lines(body):
    lines = PRELUDE
    for node in body:
        if node.body is not None:
            inner = textwrap.indent(_lines(node.body) + "return h\n", "    ")
            lines += f"def inner(h, g, k, sliced):\n{inner}"
        lines += f"h, g = {node.expression()}, h\n"
    return lines


def _simpler_bodies(body):
    for i in range(len(body)):
        yield body[:i] + body[i + 1 :]
    for i, node in enumerate(body):
        if node.body is not None:
            yield body[:i] + node.body + body[i + 1 :]
    for i, node in enumerate(body):
        for simpler in node.simpler():
            yield (*body[:i], simpler, *body[i + 1 :])
