"""An arm: its joints, links and limits, and the kinematics that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy import empty
from numpy.typing import ArrayLike

from ulna.common import spatial
from ulna.common.errors import InputError, choose_from
from ulna.common.jit import Record
from ulna.common.poses import Array, checked_pose, pose
from ulna.common.records import blank
from ulna.kinematics import batches, chain
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.parts import Frame, Joint, Link, Pair
from ulna.kinematics.self_collision import paired_geometry

_FLOAT = np.dtype(float)


def _load_pose_kernel(*arguments: Any) -> Any:
    global _write_pose
    _write_pose = batches.pose_entry()
    return _write_pose(*arguments)


_write_pose: Any = _load_pose_kernel  # the first call puts the kernel itself here


def _per_joint(name: str, doc: str) -> Any:
    """A property of a model: the array of one field of each of its joints."""
    return property(lambda model: np.array([getattr(each, name) for each in model.joints]), doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A serial chain. `links[0]` is the fixed base, and the tip is fixed to the last link.

    `load_model` makes one. `q` has a value for each joint, in rad, or in m for one that slides.
    Poses are in the base frame, which for a cell's models is the world's. See docs/models.md.
    """

    name: str  # as its file gives it
    joints: tuple[Joint, ...]  # in the order of `q`
    links: tuple[Link, ...]  # their poses, masses and shapes, from the base outwards
    link_T_tip: Array  # the tip's 4x4 pose in the last link's frame
    shoulder: Frame  # the first of the three points that define the arm angle
    elbow: Frame  # the second of them
    wrist: Frame  # the third of them
    reference: spatial.Vec = (0.0, 0.0, 1.0)  # the arm angle's zero direction
    frames: Mapping[str, Frame] = field(default_factory=dict)  # the frames that users may name
    floor: float | None = None  # the floor's height in the base frame, in m
    home: tuple[float, ...] | None = None  # a bent posture, well away from singularities and limits
    notes: tuple[str, ...] = ()  # what the loader had to assume
    disabled_pairs: tuple[Pair, ...] = ()  # not watched, as an SRDF says
    _chains: ClassVar[dict[str | None, np.ndarray]]  # no field: each model caches `chain_to` here

    def __post_init__(self) -> None:
        object.__setattr__(self, "_chains", {})
        if not 1 <= self.n <= chain.MAX_JOINTS or len(self.links) > chain.MAX_LINKS:
            cure = f"Choose a chain of 1 to {chain.MAX_JOINTS} joints."
            raise InputError(f"the model has {max(self.n, len(self.links) - 1)} joints", cure)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.n} joints>"

    @property
    def n(self) -> int:
        """The number of joints."""
        return len(self.joints)

    lower = _per_joint("lower", "Each joint's least position, in rad or m; -inf if it is endless.")
    upper = _per_joint("upper", "Each joint's greatest position; inf if it is endless.")
    prismatic = _per_joint("prismatic", "For each joint, whether it slides.")
    max_velocity = _per_joint("velocity", "Each joint's speed limit, in rad/s or m/s.")
    max_acceleration = _per_joint("acceleration", "Each joint's limit, in rad/s² or m/s².")
    max_jerk = _per_joint("jerk", "Each joint's limit, in rad/s³ or m/s³.")

    @property
    def periodic(self) -> np.ndarray:
        """For each joint, whether a whole turn of it leaves every link where it was."""
        result = np.logical_not(self.prismatic)
        for link in self.links[1:]:
            result[link.joint] &= link.multiplier % 1 == 0 and not link.prismatic
        return result

    @cached_property
    def ranges(self) -> Array:
        """`lower`, `upper` and `periodic` as the rows of one array, as kernels take them."""
        return np.array([self.lower, self.upper, self.periodic], dtype=float)

    @cached_property
    def chain(self) -> Record:
        """The model as kernels take it."""
        record = blank(chain.CHAIN)
        record["joints"], record["links"] = self.n, len(self.links)
        for i, link in enumerate(self.links):
            record["parent_T_link"][i] = link.parent_T_link[:3]
            for name in ("joint", "prismatic", "multiplier", "offset", "mass", "com"):
                record[name][i] = getattr(link, name)
        record["link_T_tip"] = self.link_T_tip[:3]
        for i, frame in enumerate((self.shoulder, self.elbow, self.wrist)):
            record["landmark_link"][i] = frame.link
            record["landmark"][i] = frame.link_T_frame[:3, 3]
        record["reference"] = self.reference
        return record

    @cached_property
    def inertias(self) -> Array:
        """The links' own inertias, as the kernels of `dynamics.py` take them."""
        return np.array([link.inertia for link in self.links], dtype=float)

    def chain_to(self, frame: str | None = None) -> np.ndarray:
        """`chain` as an array of one, with a named frame for its tip."""
        name = None if frame is None else str(frame)
        if name not in self._chains:
            cut = np.array([self.chain])
            if name is not None:
                end = self.frame(name)
                cut["links"], cut["link_T_tip"] = end.link + 1, end.link_T_frame[:3]
            self._chains[name] = cut
        return self._chains[name]

    @cached_property
    def geometry(self) -> Record:
        """The links' shapes and self-collision pairs, as kernels take them."""
        return self._paired[0]

    @property
    def unwatched_pairs(self) -> tuple[Pair, ...]:
        """The pairs of parts that are left out of self-collision checks, each with the reason."""
        return self._paired[1]

    @cached_property
    def _paired(self) -> tuple[Record, tuple[Pair, ...]]:
        hand = max(self.wrist.link - 1, len(self.links) - 2, 1)
        return paired_geometry(self.links, self.joints, self.home, hand, self.disabled_pairs)

    def frame(self, name: str) -> Frame:
        """A named frame: a link of the file, or tip, flange, shoulder, elbow or wrist."""
        tip = Frame(len(self.links) - 1, self.link_T_tip)
        landmarks = {"shoulder": self.shoulder, "elbow": self.elbow, "wrist": self.wrist}
        known = {"tip": tip, "flange": tip, **landmarks, **self.frames}
        name = str(name)
        for key in (name, *(key for key in known if key.lower() == name.lower())):
            if key in known:
                return known[key]
        raise InputError(f"{self.name} has no frame '{name}'", choose_from(name, known))

    def checked(self, q: ArrayLike, key: str = "q", *, batch: bool = False) -> Array:
        """A copy of a caller's joint vector, refused unless it is n finite numbers, or N x n."""
        cure = f"Give {self.n} finite numbers, one for each joint of {self.name}."
        try:
            values = np.array(q, dtype=float, order="C")
        except (TypeError, ValueError):
            raise InputError("is not a list of numbers", cure, key=key) from None
        shape = values.shape[1:] if batch and values.ndim == 2 else values.shape
        if shape != (self.n,) or not np.isfinite(values).all():
            raise InputError("is not a joint vector", cure, key=key)
        return values

    def placed(self, q: ArrayLike) -> Record:
        """Every link's pose at `q`, as kernels take them."""
        frames = blank(chain.FRAMES)
        chain.forward(self.chain, self.checked(q), frames)
        return frames

    def fk(self, q: Any, frame: str | None = None) -> Array:
        """The 4x4 pose of the tip, or of a named frame, in the base frame. `q` may be N x n."""
        result = empty((4, 4))
        try:  # for one posture in a loop, where each look-up costs a twentieth of the call
            if q.dtype is _FLOAT and q.ndim == 1 and _write_pose(self._chains[frame], q, result):
                return result
        except (AttributeError, KeyError, TypeError):
            pass  # it is no array, or the frame is new
        chains, q = self.chain_to(frame), self.checked(q, batch=True)
        if q.ndim == 2:
            return self._for_each(batches.poses, chains, (4, 4), {"q": q})
        _write_pose(chains, q, result)
        return result

    def link_poses(self, q: ArrayLike) -> Array:
        """The 4x4 pose of each of `links`, in the base frame."""
        result = np.tile(np.eye(4), (len(self.links), 1, 1))
        result[:, :3] = self.placed(q)["link"][: len(self.links)]
        return result

    def jacobian(self, q: ArrayLike, frame: str | None = None) -> Array:
        """6 x n, in base axes, at the tip or a named frame; linear rows first. `q` may be N x n."""
        return self._for_each(batches.jacobians, self.chain_to(frame), (6, self.n), {"q": q})

    def arm_angle(self, q: ArrayLike) -> float:
        """How far the elbow has swung about the line from the shoulder to the wrist, in rad.

        It is zero where the elbow points along `reference` as nearly as it can, and grows by the
        right-hand rule about that line, from -pi to pi.
        """
        return arm_angle(self.chain, self.placed(q), np.empty(self.n))[0]

    def arm_angle_jacobian(self, q: ArrayLike) -> Array:
        """The arm angle's derivative by each joint."""
        row = np.empty(self.n)
        arm_angle(self.chain, self.placed(q), row)
        return row

    def gravity_torque(self, q: ArrayLike) -> Array:
        """The torques, in N m, that hold the arm against gravity along -z. `q` may be N x n."""
        rest = np.zeros_like(self.checked(q, batch=True))
        return self.inverse_dynamics(q, rest, rest)

    def mass_matrix(self, q: ArrayLike) -> Array:
        """The n x n joint-space inertia of the links, without the motors'. `q` may be N x n."""
        shape = self.n, self.n
        return self._for_each(
            batches.mass_matrices, self.chain_to(), shape, {"q": q}, self.inertias
        )

    def inverse_dynamics(self, q: ArrayLike, qd: ArrayLike, qdd: ArrayLike) -> Array:
        """The joint torques for this motion, gravity included. All three may be N x n."""
        motion = {"q": q, "qd": qd, "qdd": qdd}
        return self._for_each(batches.torques, self.chain_to(), (self.n,), motion, self.inertias)

    def _for_each(
        self, kernel: Any, chains: Any, shape: tuple[int, ...], joints: dict[str, Any], *more: Any
    ) -> Array:
        """A kernel's result of this `shape` for one posture, or for each of N."""
        given = [self.checked(value, key, batch=True) for key, value in joints.items()]
        for key, value in zip(joints, given, strict=True):
            if value.shape != given[0].shape:
                raise InputError(f"has shape {value.shape}", "Give it the shape of q.", key=key)
        result = np.empty(given[0].shape[:-1] + shape)
        rows = [value.reshape(-1, self.n) for value in given]
        kernel(chains, *rows, *more, result.reshape(-1, *shape))
        return result

    def mounted(self, world_T_base: ArrayLike) -> "Model":
        """The same arm with all its poses in the world frame."""
        world_T_base = checked_pose(world_T_base, "mount")
        base = replace(self.links[0], parent_T_link=world_T_base @ self.links[0].parent_T_link)
        upright = world_T_base[2, 2] > 1 - 1e-9
        return replace(
            self,
            links=(base, *self.links[1:]),
            reference=spatial.vec((world_T_base[:3, :3] @ self.reference).tolist()),
            floor=self.floor + world_T_base[2, 3] if upright and self.floor is not None else None,
        )

    def with_tool(self, flange_T_tool: ArrayLike) -> "Model":
        """The same arm with its tip moved to a tool's centre point."""
        flange, flange_T_tool = self.frame("flange"), checked_pose(flange_T_tool, "tool")
        frames = {**self.frames, "flange": flange}
        return replace(self, link_T_tip=flange.link_T_frame @ flange_T_tool, frames=frames)

    def on_rail(self, rail: Joint, axis: ArrayLike) -> "Model":
        """One chain whose first joint slides the whole arm along `axis` of the base frame."""
        x, y, z = np.asarray(axis, dtype=float) / np.linalg.norm(axis)
        bed = pose(rpy=(0.0, np.arccos(z), np.arctan2(y, x)))
        base, first, *rest = self.links
        carriage_T_base = bed.T @ base.parent_T_link
        carriage = replace(base.transformed(carriage_T_base), joint=0, prismatic=True)
        first = replace(first, parent_T_link=carriage_T_base @ first.parent_T_link)

        def moved(frame: Frame) -> Frame:
            before = carriage_T_base if frame.link == 0 else np.eye(4)
            return Frame(frame.link + 1, before @ frame.link_T_frame)

        return replace(
            self,
            joints=(replace(rail, prismatic=True), *self.joints),
            links=(
                Link("bed", np.eye(4)),
                replace(carriage, parent_T_link=bed),
                *(replace(link, joint=link.joint + 1) for link in (first, *rest)),
            ),
            shoulder=moved(self.shoulder),
            elbow=moved(self.elbow),
            wrist=moved(self.wrist),
            frames={name: moved(frame) for name, frame in self.frames.items()},
            home=self.home and (min(max(0.0, rail.lower), rail.upper), *self.home),
        )
