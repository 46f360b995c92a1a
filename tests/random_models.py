"""Seeded random convex models, written once in the language and once in CVXPY."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.fft
import scipy.signal
import scipy.sparse


@dataclass
class Expression:
    text: str
    peer: cp.Expression
    # Its value at a point that every constraint is built to admit.
    witness: np.ndarray


class RandomModel:
    """Atoms x operators x constraints, on a vector or a matrix, perhaps with an intercept."""

    def __init__(self, seed, spread=0.0, wider=False):
        """With `spread`, the columns of dense matrices differ in scale by up to 10^spread either way.

        A `wider` model may also be symmetric, and hold nested functions, stacks and convex bounds.
        """
        self.wider = wider
        self.rng, self.spread, self.data = np.random.default_rng(seed), spread, {}
        shape = (
            (self.integer(3, 14),) if self.rng.random() < 0.65 else (self.integer(3, 6), self.integer(3, 6))
        )
        is_symmetric, witness = shape == shape[:1] * 2 and wider, self.rng.standard_normal(shape)
        self.variable = cp.Variable(shape, symmetric=is_symmetric)
        self.x = Expression("x", self.variable, (witness + witness.T) / 2 if is_symmetric else witness)
        self.intercept = None
        terms = [self.anchor(), *(self.term() for _ in range(self.integer(1, 3)))]
        constraints = [self.constraint() for _ in range(self.integer(0, 2))]
        lines = [f"data {name}" for name in self.data] + [f"var x{list(shape)}" + " symmetric" * is_symmetric]
        lines += ["var c"] * (self.intercept is not None) + ["minimize " + " + ".join(t for t, _ in terms)]
        self.text = "\n".join(lines + [f"subject to {text}" for text, _ in constraints])
        self.objective = sum(peer for _, peer in terms)
        self.constraints = [peer for _, peers in constraints for peer in peers]

    def integer(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def weight(self):
        return round(float(10 ** self.rng.uniform(-1, 0.5)), 3)

    def name(self, value):
        self.data[f"d{len(self.data)}"] = value
        return f"d{len(self.data) - 1}"

    def mapped(self, text, function):
        """A linear function of x, which CVXPY gets as a matrix built from NumPy and SciPy."""
        shape = self.x.witness.shape
        witness = function(self.x.witness)
        matrix = np.array([function(unit.reshape(shape)).ravel() for unit in np.eye(self.x.witness.size)]).T
        return Expression(
            text, cp.reshape(matrix @ cp.vec(self.variable, order="C"), witness.shape, order="C"), witness
        )

    def product(self, rows=None):
        columns = self.x.witness.shape[0]
        matrix = self.rng.standard_normal((rows or self.integer(2, 2 * columns), columns))
        matrix *= 10 ** self.rng.uniform(-self.spread, self.spread, columns)
        stored = matrix
        if self.rng.random() < 0.25 and not rows:
            matrix *= self.rng.random(matrix.shape) < 0.5
            stored = scipy.sparse.csr_array(matrix)
        return self.mapped(f"{self.name(stored)} @ x", lambda x: matrix @ x)

    def operator(self):
        kind = self.pick(["x", "x", "product", "product", "diff", "grad", "dct", "mask", "slice", "conv"])
        shape = self.x.witness.shape
        if self.wider and self.rng.random() < 0.1:
            stack = self.rng.standard_normal((2, 3, shape[0]))
            return self.mapped(f"cumsum({self.name(stack)} @ x)", lambda x: np.cumsum(stack @ x))
        if kind == "product":
            return self.product()
        if kind == "diff":
            order = self.integer(1, 2)
            return self.mapped(f"diff(x, {order})", lambda x: np.diff(x, order))
        if kind == "grad" and len(shape) == 1:
            return self.mapped("grad(x)", lambda x: np.append(np.diff(x), 0)[None])
        if kind == "dct":
            return self.mapped("dct(x)", lambda x: scipy.fft.dctn(x, norm="ortho"))
        if kind == "mask":
            mask = self.rng.uniform(0.5, 2, shape) * (self.rng.random(shape) < 0.8)
            return self.mapped(f"{self.name(mask)} * x", lambda x: mask * x)
        if kind == "slice":
            return self.mapped("x[1:]", lambda x: x[1:])
        if kind == "conv":
            kernel = self.rng.standard_normal([self.integer(1, 3) for _ in shape])
            return self.mapped(
                f"conv(x, {self.name(kernel)})", lambda x: scipy.signal.convolve(x, kernel, "same")
            )
        return self.x

    def shifted(self, z):
        offset = z.witness + self.rng.standard_normal(z.witness.shape)
        return Expression(f"{z.text} - {self.name(offset)}", z.peer - offset, z.witness - offset)

    def anchor(self):
        """A term that keeps the solution finite."""
        z = self.shifted(
            self.x if self.rng.random() < 0.4 else self.product(self.x.witness.shape[0] + self.integer(2, 9))
        )
        if "@" in z.text and self.rng.random() < 0.3:
            self.intercept = cp.Variable()
            z = Expression(f"{z.text} + c", z.peer + self.intercept, z.witness)
        return self.atom(z, self.pick(["sum_squares", "sum_squares", "huber", "norm1", "norm2", "pinball"]))

    def term(self):
        z = self.operator()
        z = self.shifted(z) if self.rng.random() < 0.3 else z
        names = ["sum_squares", "huber", "norm1", "norm1", "norm2", "norminf", "hinge", "pinball", "softplus"]
        names += ["weighted", "groups"] + ["rows", "nuclear", "tv"] * (z.witness.ndim == 2)
        if self.wider:
            names += ["slope", "largest", "dead zone", "excess", "squared l1"] * 2
            names += ["row maxima"] * (z.witness.ndim == 2)
        return self.atom(z, self.pick(names))

    def atom(self, z, name):
        weight, flat = self.weight(), cp.vec(z.peer, order="C")
        if name == "weighted":
            weights = self.rng.uniform(0, 2, z.witness.shape) * (self.rng.random(z.witness.shape) < 0.8)
            text, peer = (
                f"sum({self.name(weights)} * abs({z.text}))",
                cp.sum(cp.multiply(weights, cp.abs(z.peer))),
            )
        elif name == "groups":
            labels = self.rng.integers(3, size=z.witness.shape)
            text = f"norm1(norms({z.text}, groups = {self.name(labels)}))"
            peer = sum(cp.norm2(flat[np.flatnonzero(labels == label)]) for label in np.unique(labels))
        elif name == "tv":
            rows, columns = z.witness.shape
            down = (np.eye(rows, k=1) - np.diag(np.arange(rows) < rows - 1)) @ z.peer
            across = z.peer @ (np.eye(columns, k=1) - np.diag(np.arange(columns) < columns - 1)).T
            text = f"tv({z.text})"
            peer = cp.sum(cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")]), 2, axis=0))
        else:
            text, peer = {
                "sum_squares": lambda: ("sum_squares({})", cp.sum_squares(flat)),
                "huber": lambda: ("huber({}, 0.4)", cp.sum(cp.huber(flat, 0.4)) / 2),
                "norm1": lambda: ("norm1({})", cp.norm1(flat)),
                "norm2": lambda: ("norm2({})", cp.norm2(flat)),
                "norminf": lambda: ("norminf({})", cp.norm_inf(flat)),
                "hinge": lambda: ("hinge({})", cp.sum(cp.pos(1 - flat))),
                "pinball": lambda: ("pinball({}, 0.3)", cp.sum(cp.maximum(0.3 * flat, -0.7 * flat))),
                "softplus": lambda: ("sum(softplus({}))", cp.sum(cp.logistic(flat))),
                "slope": lambda: (
                    f"slope({{}}, linspace(2, 0, {flat.size}))",
                    cp.dotsort(cp.abs(flat), np.linspace(2, 0, flat.size)),
                ),
                "largest": lambda: ("logsumexp(abs({}))", cp.log_sum_exp(cp.abs(flat))),
                "dead zone": lambda: ("sum(max(abs({}) - 0.3, 0))", cp.sum(cp.pos(cp.abs(flat) - 0.3))),
                "excess": lambda: ("norm2(max({}, 0))", cp.norm2(cp.pos(flat))),
                "squared l1": lambda: ("norm1({})^2", cp.norm1(flat) ** 2),
                "row maxima": lambda: (
                    "sum(norm({}, inf, axis = 1))",
                    cp.sum(cp.max(cp.abs(z.peer), axis=1)),
                ),
                "rows": lambda: ("norm1(norms({}, axis = 1))", cp.sum(cp.norm(z.peer, 2, axis=1))),
                "nuclear": lambda: ("nuclear({})", cp.normNuc(z.peer)),
            }[name]()
            text = text.format(z.text)
        return f"{weight} * {text}", weight * peer

    def constraint(self):
        kind = self.pick(
            ["box", "lower", "equal", "below", "norm1", "norm2", "norminf", "sum"]
            + ["cone", "log sum"] * 2 * self.wider
        )
        z = self.product(self.integer(1, 2)) if kind == "equal" else self.operator()
        slack = self.rng.uniform(0.05, 0.5, z.witness.shape)
        if kind == "box":
            low, high = z.witness - slack, z.witness + slack
            return f"{self.name(low)} <= {z.text} <= {self.name(high)}", [z.peer >= low, z.peer <= high]
        if kind == "lower":
            low = round(float(z.witness.min()) - 0.01, 3)
            return f"{z.text} >= {low}", [z.peer >= low]
        if kind == "equal":
            return f"{z.text} == {self.name(z.witness)}", [z.peer == z.witness]
        if kind == "below":
            return f"{z.text} <= {self.name(z.witness + slack)}", [z.peer <= z.witness + slack]
        if kind in ("cone", "log sum"):
            flat, level = cp.vec(z.peer, order="C"), 0.1 * cp.sum(self.variable)
            name, peer, value = {
                "cone": ("norm2", cp.norm2(flat), np.linalg.norm(z.witness)),
                "log sum": ("logsumexp", cp.log_sum_exp(flat), np.logaddexp.reduce(z.witness, None)),
            }[kind]
            room = round(float(value - 0.1 * self.x.witness.sum()) + 0.05, 3)
            return f"{name}({z.text}) <= 0.1 * sum(x) + {room}", [peer <= level + room]
        if kind == "sum":
            return f"sum(x) == {float(self.x.witness.sum())}", [cp.sum(self.variable) == self.x.witness.sum()]
        z, order = self.shifted(z), {"norm1": 1, "norm2": 2, "norminf": np.inf}[kind]
        radius = round(float(np.linalg.norm(z.witness.ravel(), order)) + 0.02, 3)
        return f"{kind}({z.text}) <= {radius}", [cp.norm(cp.vec(z.peer, order="C"), order) <= radius]

    def disagreement(self, result):
        """What is wrong with the result, as CVXPY judges it, or None."""
        problem = cp.Problem(cp.Minimize(self.objective), self.constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            best = problem.solve(solver=cp.CLARABEL)
        self.variable.value = result["x"]
        if self.intercept is not None:
            self.intercept.value = result["c"]
        reached = self.objective.value
        violation = max((np.max(c.violation()) for c in self.constraints), default=0.0)
        if result.status != "converged":
            return (
                f"status {result.status}, residual {result.residual:.1e}, objective {reached} against {best}"
            )
        if abs(result.objective - reached) > 1e-9 * (1 + abs(reached)):
            return f"reports objective {result.objective}, but it is {reached}"
        if abs(reached - best) > 1e-5 * abs(best) + 1e-7 or violation > 1e-5 * 10**self.spread:
            return f"objective {reached} against {best}, violation {violation:.1e}"
        return None
