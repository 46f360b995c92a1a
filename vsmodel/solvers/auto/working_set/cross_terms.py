"""The Gram matrices of a coupled loss leave out its cross terms, so its steps converge only linearly.

Anderson's extrapolation makes up for most of that. Newton's steps with the exact Hessian end a slow tail.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from vsmodel.arrays import Array, nonzeros
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.problem import costs, coupling
from vsmodel.solvers.auto.working_set.local_model import LocalModel
from vsmodel.solvers.auto.working_set.subproblem import Penalty, moved_on
from vsmodel.solvers.steps.anderson import mixed, mixing_weights
from vsmodel.solvers.steps.support_system import support_solver

# Extrapolation looks back over so many steps.
MEMORY = 8
# A step costs so many times the interpreter's usual share, and makes so many arrays of the image's size.
STEP_OVERHEADS, STEP_ARRAYS = 3, 15
# A tail that needs Newton's steps needs about so many.
PATIENCE = 3
# This share of the Hessian's diagonal holds still what no term bends, such as a shift of all intercepts.
JITTER = 1e-9


class CrossTerms:
    def __init__(self, model: LocalModel) -> None:
        self.model, self.chosen = model, model.chosen
        # The latest steps under one set, penalty and curvature, each from its origin to its target.
        self.steps: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        # The work of the steps on this set, since the last of Newton's that failed.
        self.work, self._setting = 0.0, (self.chosen.index, 0.0)

    def begin_round(self, factor: float) -> None:
        if self._setting[0] is not self.chosen.index or self._setting[1] != factor:
            self.work, self._setting = 0.0, (self.chosen.index, factor)
            self.steps.clear()

    def extrapolate(self, penalty: Penalty, target: Array) -> bool:
        """Moves to where the latest steps, and the next one to `target`, are heading, if that is lower."""
        model, index = self.model, self.chosen.index
        self.steps.append((model.x[index], target[index]))
        read = sum(store.matrix.size for store in self.chosen.stores.values() if not self.chosen.is_whole)
        self.work += STEP_OVERHEADS * costs.OVERHEAD + 2 * costs.READ * (read or self.chosen.design.entries)
        self.work += STEP_ARRAYS * costs.WRITE * sum(model.traces[k].image.size for k in model.mixing)
        if len(self.steps) == 1:
            return False
        origins, targets = (np.array(points) for points in zip(*self.steps, strict=True))
        further = mixed(mixing_weights(targets - origins, model.metric[index]), targets) - targets[-1]
        guess = target.copy()
        guess[index] = moved_on(penalty, targets[-1], further)
        return model.descend(guess, penalty, is_guess=True) > 0

    def newton_step(self, penalty: Penalty) -> None:
        """On the support, once the other steps have cost several times what this one would."""
        model, index = self.model, self.chosen.index
        x = model.x[index]
        if not coupling.hessian_work(self.chosen.design, nonzeros(x)) < min(
            self.work / PATIENCE, costs.AFFORDABLE
        ):
            return
        direction = self._direction(penalty, x)
        target = model.x.copy()
        target[index] = x if direction is None else moved_on(penalty, x, direction)
        if direction is None or model.descend(target, penalty) < 1:
            self.work = 0.0
        self.steps.clear()

    def _direction(self, penalty: Penalty, x: Array) -> Array | None:
        model, chosen, bends = self.model, self.chosen, penalty.curvature(x)
        is_free = (bends < math.inf).reshape(chosen.design.tasks, -1)
        used = np.flatnonzero(is_free.any(axis=0))
        used = used[np.argsort(chosen.lines[used])]
        places = np.arange(x.size).reshape(is_free.shape)[:, used][is_free[:, used]][None]
        hessian = coupling.hessian_on(chosen.design, model.traces, chosen.lines[used], is_free[:, used])
        if hessian is None:
            return None
        ridge = model.exact_ridge()[chosen.index][places] + JITTER * hessian.diagonal()
        ties = (
            (penalty.softening(x)[places], penalty.member[places])
            if isinstance(penalty, GroupPenalty)
            else ()
        )
        # Where the penalty makes it indefinite, its tangent stands in.
        solve = support_solver(hessian[None], bends[places] + ridge, 0.0, *ties)
        solve = solve or support_solver(hessian[None], np.maximum(bends[places], 0.0) + ridge, 0.0)
        if solve is None:
            return None
        direction = np.zeros(x.size)
        direction[places] = -solve((model.gradient_on_set() + penalty.derivative(x))[places])
        return direction
