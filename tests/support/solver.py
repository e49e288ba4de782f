"""Drives a Resolver from tests, and works out by other means what it should have done."""

import numpy as np
from support.runs import assert_within_limits

import ulna
from ulna.collision.shapes import Capsule
from ulna.common import spatial
from ulna.common.poses import matrix
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Frame, Joint, Link

DT = 0.0025
K1207, IIWA, FR3 = map(ulna.load_model, ("k1207", "iiwa14", "fr3"))
# The patent's worked poses.
ROWS = np.radians(
    [
        [-90, -43.3, 0, -101, -180, -54.3, -90],
        [-90, -44.7, 0, -89.4, 0, -135.8, 90],
        [-89.1, -32.1, -45, -91.5, -47, -126.6, 29.7],
        [-63, -61, 78, -88, 79, -85, 159],
    ]
)


def cycloid(seconds, dt=DT):
    phase = np.linspace(0, 1, round(seconds / dt) + 1)[1:]
    return phase - np.sin(2 * np.pi * phase) / (2 * np.pi)


def shifted(pose, shift=(0, 0, 0), rpy=(0, 0, 0)):
    """Along and about the world's axes."""
    result = ulna.pose(rpy=rpy) @ pose
    result[:3, 3] = pose[:3, 3] + shift
    return result


def twist(start, end):
    turn = spatial.turn_between(spatial.rotation_of(start), spatial.rotation_of(end))
    return np.r_[end[:3, 3] - start[:3, 3], turn]


def line(start, end, seconds, dt=DT):
    way, done = twist(start, end), cycloid(seconds, dt)
    poses = np.tile(start, (len(done), 1, 1))
    poses[:, :3, 3] += done[:, None] * way[:3]
    if np.abs(way[3:]).max() > 1e-12:
        for pose, share in zip(poses, done, strict=True):
            pose[:3, :3] = matrix(spatial.exp(tuple(share * way[3:])))[:3, :3] @ start[:3, :3]
    return poses


class Rig:
    """A Resolver whose every command is kept, and checked against the limits."""

    def __init__(self, model, q, dt=DT, **options):
        self.model, self.dt = model, dt
        self.resolver = ulna.Resolver(model, q, dt, **options)
        self.commands = [np.array(q, float)] * 2
        self.start = self.target = self.resolver.pose.copy()
        self.worst = 0.0  # the hand's distance from any target of a `move`

    @property
    def q(self):
        return self.commands[-1]

    @property
    def miss(self):
        """The hand's distance and angle from the last target."""
        way = twist(self.model.fk(self.q), self.target)
        return np.linalg.norm(way[:3]), np.linalg.norm(way[3:])

    def move(self, end, seconds, arm_angle=None):
        first, poses = self.resolver.arm_angle, line(self.target, end, seconds, self.dt)
        for pose, done in zip(poses, cycloid(seconds, self.dt), strict=True):
            angle = None if arm_angle is None else first + done * (arm_angle - first)
            self.commands.append(self.resolver.step(pose, angle))
            self.worst = max(self.worst, self.resolver.raw_status["position_error"])
        return self._checked(end, len(poses))

    def hold(self, seconds, pose=None, **given):
        pose, count = self.target if pose is None else pose, round(seconds / self.dt)
        self.commands += [self.resolver.step(pose, **given) for _ in range(count)]
        return self._checked(pose, count)

    def _checked(self, target, count):
        self.target = target
        assert_within_limits(np.array(self.commands[-count - 2 :]), self.model, self.dt)
        return np.array(self.commands[-count:])


def sway(path, seconds=0.5, dt=DT):
    """The most that a joint moves over the end of a path."""
    return np.ptp(path[-round(seconds / dt) :], axis=0).max()


def reversals(path, dt=DT, least=1e-3):
    """The most times that any joint turns round, not counting speeds below `least`."""
    speeds = np.diff(path, axis=0).T / dt
    return max(np.count_nonzero(np.diff(np.sign(v[np.abs(v) > least]))) for v in speeds)


def null_space(model, q):
    return np.linalg.svd(model.jacobian(q))[2][6:]


def neighbours(model, q, travel=0.02):
    """The postures a little way along each self-motion, with the hand exactly where it is."""
    pose = model.fk(q)
    for direction in (*null_space(model, q), *-null_space(model, q)):
        other = q + travel * direction
        for _ in range(4):
            other += np.linalg.pinv(model.jacobian(other)) @ twist(model.fk(other), pose)
        yield other


def assert_least(cost, model, q):
    assert cost(q) < min(map(cost, neighbours(model, q)))


def axis_points(model, q, count=40):
    """Points along the axis of each moving capsule, its radius, and its link."""
    poses, along = model.link_poses(q), np.linspace(0, 1, count)[:, None]
    for i, link in enumerate(model.links):
        for capsule in link.capsules if i else ():
            local = (1 - along) * capsule.start + along * capsule.end
            yield local @ poses[i, :3, :3].T + poses[i, :3, 3], capsule.radius, i


def distance_to(obstacle, points):
    """From points to an obstacle's surface; no less than -radius inside it."""
    if obstacle.shape == "capsule":
        start, span = np.array(obstacle.start), np.subtract(obstacle.end, obstacle.start)
        nearest = start + np.clip((points - start) @ span / (span @ span), 0, 1)[:, None] * span
        return np.linalg.norm(points - nearest, axis=1) - obstacle.radius
    away = points - obstacle.center
    if obstacle.shape == "plane":
        return away @ obstacle.normal / np.linalg.norm(obstacle.normal)
    if obstacle.shape == "box":
        away = np.maximum(np.abs(away @ obstacle.rotation()) - np.divide(obstacle.size, 2), 0)
    return np.linalg.norm(away, axis=1) - (obstacle.radius or 0.0)


def clearance(model, q, obstacle):
    return min(distance_to(obstacle, p).min() - radius for p, radius, _ in axis_points(model, q))


def random_arm(rng, n):
    """Arbitrary axes and offsets. Some joints slide, and some turn without end."""
    joints, links = [], [Link("base", np.eye(4))]
    offsets = rng.normal(0, 0.9 / n, (n + 1, 3))
    for j in range(n):
        slides = bool(rng.random() < 0.2)
        size = 0.15 if slides else np.inf if rng.random() < 0.15 else 1.5
        lower, upper = -size * rng.uniform(0.3, 2), size * rng.uniform(0.3, 2)
        speed = rng.uniform(0.5, 3) * (0.3 if slides else 1)
        limits = (lower, upper, speed, speed * rng.uniform(2, 10), 1e3)
        joints.append(Joint(f"j{j}", *limits, prismatic=slides))
        placed = ulna.pose(offsets[j], rng.uniform(-np.pi, np.pi, 3))
        capsule = Capsule((0.0, 0.0, 0.0), tuple(offsets[j + 1]), 0.02)
        links.append(Link(f"l{j}", placed, j, slides, mass=1.0, capsules=(capsule,)))
    landmarks = Frame(1), Frame(n // 2 + 1), Frame(n)
    return Model("random", tuple(joints), tuple(links), ulna.pose(offsets[n]), *landmarks)


def random_posture(rng, model, share=1.0):
    low, high = np.maximum(model.lower, -np.pi), np.minimum(model.upper, np.pi)
    return (low + high) / 2 + share * rng.uniform(-0.5, 0.5, model.n) * (high - low)
