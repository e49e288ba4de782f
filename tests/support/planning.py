"""Paths to plan, and checks of a route that share no code with the planner."""

import numpy as np
from support.runs import hand_path
from support.shapes import gaps_to_hulls


def shifted(pose, by):
    moved = pose.copy()
    moved[:3, 3] += by
    return moved


def wandering(model, seed, count, swing=0.8):
    """Joints that swing about home, inside their limits."""
    rng, u = np.random.default_rng(seed), np.linspace(0, 1, count)[:, None]
    home = np.array(model.home)
    room = np.minimum(swing, 0.9 * np.minimum(home - model.lower, model.upper - home))
    return home + room * np.sin(rng.uniform(2, 5, model.n) * u + rng.uniform(0, 6.3, model.n))


def sphere_gaps(model, q, center, radius):
    """From each posture's moving shapes to a sphere."""
    frames, gaps = np.array([model.link_poses(row) for row in q]), []
    for i, link in list(enumerate(model.links))[1:]:
        if link.hulls:
            seen = (np.linalg.inv(frames[:, i]) @ (*center, 1.0))[:, :3]
            gaps.append(gaps_to_hulls(seen, link.hulls) - radius)
        for capsule in (capsule for capsule in link.capsules if not capsule.outline):
            a, b = ((frames[:, i] @ (*end, 1.0))[:, :3] for end in (capsule.start, capsule.end))
            t = (((center - a) * (b - a)).sum(1) / (((b - a) ** 2).sum(1) + 1e-30)).clip(0, 1)
            nearest = a + t[:, None] * (b - a)
            gaps.append(np.linalg.norm(nearest - center, axis=1) - capsule.radius - radius)
    return np.min(gaps, axis=0)


def assert_follows(path, poses):
    """The hand is on every pose, and the timed route is one smooth motion inside all limits."""
    model = path.model
    assert np.abs(hand_path(model, path.q) - poses).max() < 2e-5
    assert path.deviation <= 1e-4
    t, q, qd = path.timed()
    dt = np.diff(t)[:, None]
    assert (model.lower <= q).all() and (q <= model.upper).all()
    assert np.abs(qd[[0, -1]]).max() < 1e-9
    assert np.abs(np.diff(q, axis=0) / dt - (qd[1:] + qd[:-1]) / 2).max() < 0.02
    assert (np.abs(qd) <= model.max_velocity).all()
    acceleration = np.diff(qd, axis=0) / dt
    assert (np.abs(acceleration) <= model.max_acceleration).all()
    assert (np.abs(np.diff(acceleration, axis=0)) / dt[1:] <= model.max_jerk).all()
    assert np.allclose(q[-1], path.q[-1], atol=1e-6) or path.reconfigurations
