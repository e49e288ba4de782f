"""Smooths a searched route: Newton's method on the cost, with the hand held on every pose.

Each posture moves only in its null space, q + N z, and is projected back. Travel couples neighbours
only, so the Hessian is banded. Limits and collisions are penalties: stiff springs that begin a
small buffer short of contact.
"""

from typing import Any

import numpy as np

from ulna.common.poses import Array
from ulna.planning.banded import solve_banded
from ulna.planning.scene import ON_POSE, PlanningScene

_ITERATIONS = 40
_PROBE = 1e-3  # rad, for derivatives
_LONGEST = 0.3  # rad, in one iteration
_JOINT_BUFFER, _GAP_BUFFER = 0.004, 0.001  # rad and m
_SPRINGS = ((1.0, 1e3), (0.1, 1e5))  # (share of the buffer, cost per metre on touching)


def route_cost(scene: PlanningScene, s: Array, q: Array, scores: Any) -> float:
    """The weighted sum that the planner minimises, by the trapezium rule."""
    steps, state = np.diff(s), scores["cost"]
    travel = (np.diff(q, axis=0) ** 2).sum(axis=1) / steps
    return float(scene.options.weights.travel * travel.sum() + steps @ (state[1:] + state[:-1]) / 2)


class Refinement:
    def __init__(
        self, scene: PlanningScene, s: Array, poses: Array, fixed: bool, closed: bool
    ) -> None:
        self.scene, self.s, self.poses = scene, s, poses
        steps = np.diff(s)
        self.stiffness = 2 * scene.options.weights.travel / steps
        self.lengths = np.maximum((np.append(steps, 0) + np.insert(steps, 0, 0)) / 2, 1e-9)
        self.held = np.zeros(len(s), bool)
        self.held[0], self.held[-1] = fixed, fixed and closed
        self.tied = closed and not fixed and len(s) > 3
        buffer = np.array([_JOINT_BUFFER] * 2 * scene.n + [_GAP_BUFFER] * 2)
        self.reach = np.concatenate([share * buffer for share, _ in _SPRINGS])
        firmness = max(1.0, scene.options.weights.travel)
        self.spring = np.concatenate([2 * firmness * k / (a * buffer) ** 2 for a, k in _SPRINGS])
        # A closed route's ends are one unknown; numbering from both ends keeps the band narrow.
        self.slot = np.arange(len(s))
        if self.tied:
            self.slot = np.minimum(2 * self.slot, 2 * (len(s) - 1 - self.slot) - 1).clip(0)

    def run(self, q: Array) -> Array:
        scene = self.scene
        if scene.n <= 6:
            return q
        scores = scene.project(self.poses, q, 0)[1]
        energy, damping = self._energy(q, scores), np.full(len(q), 0.5)
        for _ in range(_ITERATIONS):
            step = self._newton(q, scores, damping)
            size = np.linalg.norm(step, axis=1)
            if size.max() < 1e-5:
                break
            step *= min(1.0, _LONGEST / size.max())
            for share in (1.0, 0.3, 0.08):
                aim = q + share * step
                trial, tried = scene.project(self.poses, aim)
                slip = np.linalg.norm(trial - aim, axis=1)
                lost = tried["miss"] > np.maximum(ON_POSE, scores["miss"])
                diverged = lost | (slip > 0.3 * np.linalg.norm(aim - q, axis=1) + 1e-6)
                trial[lost], tried[lost] = q[lost], scores[lost]
                damping[diverged] = 10 * damping[diverged] + 100.0
                if (gain := energy - self._energy(trial, tried)) > 0:
                    q, scores, energy = trial, tried, energy - gain
                    break
            damping *= 0.4 if share == 1.0 else 4.0
            if 0 < gain < 1e-5 * energy and scene.free(q, scores).all():
                break
        return q

    def _compression(self, q: Array, scores: Any) -> Array:
        """How far each spring is compressed; negative where it is not touched."""
        return self.reach - np.tile(self.scene.slack(q, scores).clip(max=10.0), len(_SPRINGS))

    def _energy(self, q: Array, scores: Any) -> float:
        springs = self._compression(q, scores).clip(0) ** 2 @ self.spring / 2
        return route_cost(self.scene, self.s, q, scores) + float(self.lengths @ springs)

    def _newton(self, q: Array, scores: Any, damping: Array) -> Array:
        scene, spare, lengths = self.scene, self.scene.n - 6, self.lengths[:, None]
        null = np.linalg.svd(scene.kinematics(q)[1])[2][:, 6:]  # knots x spare x n
        if self.tied:
            null[-1] = null[0]
        null[self.held] = 0.0
        pulls = self.stiffness[:, None] * np.diff(q, axis=0)
        force = -np.diff(pulls, axis=0, prepend=0.0, append=0.0)
        gradient, curvature = np.einsum("ksn,kn->ks", null, force), np.empty((len(q), spare))
        compression = self._compression(q, scores)
        slopes = np.empty((*compression.shape, spare))
        for i in range(spare):
            (a, at_a), (b, at_b) = (
                scene.project(self.poses, q + way * _PROBE * null[:, i], 4, 1e-12)
                for way in (1, -1)
            )
            gradient[:, i] += self.lengths * (at_a["cost"] - at_b["cost"]) / (2 * _PROBE)
            bend = self.lengths * (at_a["cost"] + at_b["cost"] - 2 * scores["cost"])
            curvature[:, i] = (bend + ((a + b - 2 * q) * force).sum(axis=1)).clip(0) / _PROBE**2
            change = self._compression(a, at_a) - self._compression(b, at_b)
            slopes[..., i] = change / (2 * _PROBE)
        own = np.append(self.stiffness, 0) + np.insert(self.stiffness, 0, 0)
        own += damping * self.lengths * scene.options.weights.travel + 1e-9
        blocks = (curvature + own[:, None])[:, :, None] * np.eye(spare)
        coupling = -self.stiffness[:, None, None] * np.einsum("kan,kbn->kab", null[1:], null[:-1])

        touched, z = compression > 0, np.zeros_like(gradient)
        for _ in range(8):  # until the springs that the step would touch are the ones assumed
            stiff = (lengths * self.spring * touched)[:, :, None] * slopes
            total = gradient + np.einsum("kc,kcs->ks", compression, stiff)
            z = self._solve(blocks + stiff.transpose(0, 2, 1) @ slopes, coupling, -total)
            after = compression + np.einsum("kcs,ks->kc", slopes, z) > 0
            if (after == touched).all():
                break
            touched = after
        return np.einsum("ks,ksn->kn", z, null)

    def _solve(self, blocks: Array, coupling: Array, right: Array) -> Array:
        spare = right.shape[1]
        index = self.slot[:, None] * spare + np.arange(spare)
        size, width = index.max() + 1, spare * (3 if self.tied else 2)
        band = np.zeros(size * width)
        for rows, columns, values in ((index, index, blocks), (index[1:], index[:-1], coupling)):
            i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
            keep = (i >= j) | (values is coupling)
            where = np.maximum(i, j) * width + np.abs(i - j)
            band += np.bincount(where[keep], values[keep], len(band))
        x = np.bincount(index.ravel(), right.ravel()).reshape(-1, 1)
        return x[index, 0] if solve_banded(band.reshape(size, width), x) else np.zeros_like(right)
