"""Random array expressions of a real matrix, a real vector and some random indices."""

import numpy as np
from hypothesis import strategies as st

import ppl
from ppl import math
from ppl.graph.joint import Joint
from ppl.language.linear_algebra import cholesky, lower_inverse
from ppl.language.tensor import Reduce, as_tensor

LENGTHS = [1, 2, 3, 5, 9, 34]  # on each side of every length at which a loop is written out
MOST_ELEMENTS = 700


class Expression:
    """`tensor` is built by `steps` from `variables`. It is smooth in the real ones, but for kinks that points miss."""

    def __init__(self, random):
        self.choice, self.steps = random.choice, []
        self.rng = np.random.default_rng(self.choice(range(1000)))
        with ppl.Model() as model:
            self.a = ppl.Normal("a", shape=(self.choice(LENGTHS[:4]), self.choice(LENGTHS[:5])))
            self.b = ppl.Normal("b", shape=self.choice(LENGTHS))
            self.k = ppl.Bernoulli("k", 0.5, shape=3)
        self.joint, self.tensor = Joint(model), self.choice([self.a, self.b])
        for _ in range(self.choice([1, 2, 3, 4, 5])):
            step = self.choice(self.STEPS)
            new = step(self, self.tensor if self.tensor.ndim else self.tensor[None])
            if new.size <= MOST_ELEMENTS and new.ndim <= 4:
                self.tensor = new
                self.steps.append(f"{step.__name__}{list(new.shape)}")

    def __repr__(self):
        return f"a{list(self.a.shape)}, b{list(self.b.shape)}: {', '.join(self.steps)}"

    def points(self, count):
        """Values by unknown, with a row for each point; and each point's values by variable."""
        rows = {
            u: 1.0 * self.rng.integers(2, size=(count, u.size)) if u.discrete else self.rng.normal(size=(count, u.size))
            for u in self.joint.unknowns
        }
        places = {v: self.joint.lowering.places[v] for v in (self.a, self.b, self.k)}
        return rows, [{v: rows[u][n, at].reshape(v.shape) for v, (u, at) in places.items()} for n in range(count)]

    def other(self, shape):
        """Data, or elements of a variable."""
        source = self.choice([None, self.a.ravel(), self.b])
        return self.rng.normal(size=shape) if source is None else source[self.rng.integers(source.size, size=shape)]

    def axis(self, x):
        return self.choice(range(-x.ndim, x.ndim))

    def along(self, x, key):
        return x[(slice(None),) * self.choice(range(x.ndim)) + (key,)]

    def broadcast(self, x):
        y = self.other([self.choice([n, 1]) if n > 1 else self.choice([1, 3]) for n in x.shape[self.axis(x) :]])
        return self.choice(
            [lambda: x + y, lambda: y - x, lambda: x * y, lambda: x / (1 + y**2), lambda: math.maximum(x, y)]
        )()

    def elementwise(self, x):
        functions = [
            math.tanh,
            math.sigmoid,
            math.softplus,
            math.sin,
            math.abs,
            lambda x: x * math.cos(x),
            lambda x: -x / 3,
        ]
        return self.choice([*functions, lambda x: math.log(1 + x**2), lambda x: (x - 1) ** 2 / 9])(x)

    def switch(self, x):
        condition = self.choice([lambda: self.k[self.rng.integers(3, size=x.shape)], lambda: self.other(x.shape) > 0])()
        return math.switch(condition, x, self.other(x.shape[-1:]))

    def sliced(self, x):
        return self.along(x, self.choice([slice(None, None, -1), slice(None, None, 2), slice(-2, None), -1, 0, None]))

    def gathered(self, x):
        axis = self.choice(range(x.ndim))
        key = self.rng.integers(-x.shape[axis], x.shape[axis], self.choice([(2,), (12,), (2, 2)]))
        return x[(slice(None),) * axis + (key,)]

    def picked(self, x):
        axis, k = self.choice(range(x.ndim)), self.k
        keys = [k[0], k, k - 1, k[:, None], k[k]] + [k + k[0], k.sum() - 1] * (x.shape[axis] > 2)
        key = (slice(None),) * axis + (self.choice(keys) if x.shape[axis] > 1 else k - 1,)
        if axis + 1 < x.ndim and x.shape[axis + 1] > 1:
            key += self.choice([(), (k[1],), (k[::-1],), (np.array([0, 1, 0]),), (-1,)])
        return x[key]

    def reduced(self, x):
        axis, keepdims = self.choice([None, self.axis(x), self.axis(x)]), self.choice([False, True])
        greatest = lambda x, axis, keepdims: Reduce.make(("max", axis, keepdims), x)  # noqa: E731
        return self.choice([math.sum, math.mean, math.logsumexp, greatest])(x, axis, keepdims)

    def scanned(self, x):
        return self.choice([math.softmax, math.cumsum])(x, self.choice([None, self.axis(x), self.axis(x)]))

    def multiplied(self, x):
        n = self.choice([(), (2,), (9,)])
        if self.choice([False, True]):
            return x @ self.other((x.shape[-1], *n)) / x.shape[-1]
        return self.other((*n, x.shape[-min(2, x.ndim)])) @ x / 3

    def joined(self, x):
        pieces = [self.choice([lambda: x, lambda: math.sin(x), lambda: self.other(x.shape)])() for _ in range(2)]
        return self.choice([math.stack, math.concatenate])([pieces[0], x, pieces[1]], self.axis(x))

    def added(self, x):
        return sum(self.choice([row, row * self.rng.normal()]) for row in x) / len(x)

    def rearranged(self, x):
        return self.choice([x.T, x.ravel(), x.reshape(x.shape[::-1]), x.transpose(np.roll(range(x.ndim), 1).tolist())])

    def factorised(self, x):
        root = math.tanh(
            x.ravel()[self.rng.integers(x.size, size=(*self.choice([(), (2,)]), n := self.choice([1, 2, 4]), n))]
        )
        square = (root[..., :, None, :] * root[..., None, :, :]).sum(axis=-1) + np.eye(n)
        factor = cholesky(as_tensor(square))
        return self.choice([factor, lower_inverse(factor)])

    STEPS = [broadcast, elementwise, switch, sliced, gathered, picked, reduced, reduced, scanned, multiplied, joined]
    STEPS += [added, rearranged, factorised]


expressions = st.randoms(use_true_random=False).map(Expression)
