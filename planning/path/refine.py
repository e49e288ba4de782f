"""Smooths a searched route: Newton's method on the cost, with the hand held on every pose.

Each posture moves only in its null space, q + N z, and is projected back. Travel couples neighbours
only, so the Hessian is banded. Limits and collisions are stiff springs just short of contact.
"""

from typing import Any

import numpy as np

from ulna.common.poses import Array
from ulna.planning.banded import solve_banded
from ulna.planning.scene import ON_POSE, Cell

_ITERATIONS = 40
_PROBE = 1e-3  # rad, for derivatives
_LONGEST = 0.3  # rad, in one iteration
_JOINT_CUSHION, _GAP_CUSHION = 0.004, 0.001  # rad and m
_SPRINGS = ((1.0, 1e3), (0.1, 1e5))  # (share of the cushion, cost per metre on touching)


def route_cost(cell: Cell, s: Array, q: Array, verdicts: Any) -> float:
    """The weighted sum that the planner minimises, by the trapezium rule."""
    steps, state = np.diff(s), verdicts["cost"]
    travel = (np.diff(q, axis=0) ** 2).sum(axis=1) / steps
    return float(cell.options.weights.travel * travel.sum() + steps @ (state[1:] + state[:-1]) / 2)


class Refinement:
    def __init__(self, cell: Cell, s: Array, poses: Array, fixed: bool, closed: bool) -> None:
        self.cell, self.s, self.poses = cell, s, poses
        steps = np.diff(s)
        self.stiffness = 2 * cell.options.weights.travel / steps
        self.lengths = np.maximum((np.append(steps, 0) + np.insert(steps, 0, 0)) / 2, 1e-9)
        self.held = np.zeros(len(s), bool)
        self.held[0], self.held[-1] = fixed, fixed and closed
        self.tied = closed and not fixed and len(s) > 3
        cushion = np.array([_JOINT_CUSHION] * 2 * cell.n + [_GAP_CUSHION] * 2)
        self.reach = np.concatenate([share * cushion for share, _ in _SPRINGS])
        firmness = max(1.0, cell.options.weights.travel)
        self.spring = np.concatenate([2 * firmness * k / (a * cushion) ** 2 for a, k in _SPRINGS])
        # A closed route's ends are one unknown; numbering from both ends keeps the band narrow.
        self.slot = np.arange(len(s))
        if self.tied:
            self.slot = np.minimum(2 * self.slot, 2 * (len(s) - 1 - self.slot) - 1).clip(0)

    def run(self, q: Array) -> Array:
        cell = self.cell
        if cell.n <= 6:
            return q
        verdicts = cell.settle(self.poses, q, 0)[1]
        energy, damping = self._energy(q, verdicts), np.full(len(q), 0.5)
        for _ in range(_ITERATIONS):
            step = self._newton(q, verdicts, damping)
            size = np.linalg.norm(step, axis=1)
            if size.max() < 1e-5:
                break
            step *= min(1.0, _LONGEST / size.max())
            for share in (1.0, 0.3, 0.08):
                aim = q + share * step
                trial, tried = cell.settle(self.poses, aim)
                slip = np.linalg.norm(trial - aim, axis=1)
                lost = tried["miss"] > np.maximum(ON_POSE, verdicts["miss"])
                wild = lost | (slip > 0.3 * np.linalg.norm(aim - q, axis=1) + 1e-6)
                trial[lost], tried[lost] = q[lost], verdicts[lost]
                damping[wild] = 10 * damping[wild] + 100.0
                if (gain := energy - self._energy(trial, tried)) > 0:
                    q, verdicts, energy = trial, tried, energy - gain
                    break
            damping *= 0.4 if share == 1.0 else 4.0
            if 0 < gain < 1e-5 * energy and cell.free(q, verdicts).all():
                break
        return q

    def _squeeze(self, q: Array, verdicts: Any) -> Array:
        """How far each spring is compressed; negative where it is not touched."""
        return self.reach - np.tile(self.cell.room(q, verdicts).clip(max=10.0), len(_SPRINGS))

    def _energy(self, q: Array, verdicts: Any) -> float:
        springs = self._squeeze(q, verdicts).clip(0) ** 2 @ self.spring / 2
        return route_cost(self.cell, self.s, q, verdicts) + float(self.lengths @ springs)

    def _newton(self, q: Array, verdicts: Any, damping: Array) -> Array:
        cell, spare, lengths = self.cell, self.cell.n - 6, self.lengths[:, None]
        null = np.linalg.svd(cell.kinematics(q)[2])[2][:, 6:]  # knots x spare x n
        if self.tied:
            null[-1] = null[0]
        null[self.held] = 0.0
        pulls = self.stiffness[:, None] * np.diff(q, axis=0)
        force = -np.diff(pulls, axis=0, prepend=0.0, append=0.0)
        gradient, curvature = np.einsum("ksn,kn->ks", null, force), np.empty((len(q), spare))
        squeeze = self._squeeze(q, verdicts)
        slopes = np.empty((*squeeze.shape, spare))
        for i in range(spare):
            (a, at_a), (b, at_b) = (
                cell.settle(self.poses, q + way * _PROBE * null[:, i], 4, 1e-12) for way in (1, -1)
            )
            gradient[:, i] += self.lengths * (at_a["cost"] - at_b["cost"]) / (2 * _PROBE)
            bend = self.lengths * (at_a["cost"] + at_b["cost"] - 2 * verdicts["cost"])
            curvature[:, i] = (bend + ((a + b - 2 * q) * force).sum(axis=1)).clip(0) / _PROBE**2
            slopes[..., i] = (self._squeeze(a, at_a) - self._squeeze(b, at_b)) / (2 * _PROBE)
        own = np.append(self.stiffness, 0) + np.insert(self.stiffness, 0, 0)
        own += damping * self.lengths * cell.options.weights.travel + 1e-9
        blocks = (curvature + own[:, None])[:, :, None] * np.eye(spare)
        coupling = -self.stiffness[:, None, None] * np.einsum("kan,kbn->kab", null[1:], null[:-1])

        touched, z = squeeze > 0, np.zeros_like(gradient)
        for _ in range(8):  # until the springs that the step would touch are the ones assumed
            stiff = (lengths * self.spring * touched)[:, :, None] * slopes
            total = gradient + np.einsum("kc,kcs->ks", squeeze, stiff)
            z = self._solve(blocks + stiff.transpose(0, 2, 1) @ slopes, coupling, -total)
            after = squeeze + np.einsum("kcs,ks->kc", slopes, z) > 0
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
