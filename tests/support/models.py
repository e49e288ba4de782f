"""Robot descriptions for tests."""

import sysconfig
from pathlib import Path

import numpy as np

ROBOTS = Path(sysconfig.get_path("purelib")) / "cmeel.prefix/share/example-robot-data/robots"


def postures(model, count, seed=0):
    low, high = np.maximum(model.lower, -np.pi), np.minimum(model.upper, 2 * np.pi)
    return np.random.default_rng(seed).uniform(low, high, (count, model.n))


def joint(name, parent, child, kind="revolute", xyz="0 0 0.2", axis="0 0 1", extra=""):
    return (
        f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{xyz}"/><axis xyz="{axis}"/>{extra}'
        '<limit lower="-2" upper="2" velocity="1.5" effort="50"/></joint>'
    )


def bare_arm(joints=7, extra="", last_link=""):
    """An upright arm from l0 to l<joints>, with no masses and no shapes."""
    links = "".join(f'<link name="l{i}"/>' for i in range(joints))
    chain = "\n".join(
        joint(f"j{i + 1}", f"l{i}", f"l{i + 1}", axis="0 1 0" if i % 2 else "0 0 1")
        for i in range(joints)
    )
    last = f'<link name="l{joints}">{last_link}</link>'
    return f'<?xml version="1.0"?>\n<robot name="bare">\n{links}{last}\n{chain}\n{extra}</robot>\n'
