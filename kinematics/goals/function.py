"""A user's own function f(arm): as a goal f = value, or as an objective to minimise or maximise.

The tick calls it through its address, and takes its derivatives by central differences.
"""

import math
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ulna.common.errors import InputError, choose_from
from ulna.common.jit import Record, inline
from ulna.common.simd import put_scaled
from ulna.common.stack import zero_vector
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward
from ulna.kinematics.goals.base import Functions, Goal
from ulna.kinematics.goals.problem import add_row

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

_NUDGE = 1e-5  # rad


def _address(name: str, functions: Functions) -> int:
    if name not in functions:
        raise InputError(
            f"no function is called '{name}'", choose_from(name, functions), key="name"
        )
    return functions[name].address


class Function(Goal, frozen=True, tag="function"):
    name: str
    value: float | None = None  # in the function's own units; held where it is, if left out

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["address"] = _address(self.name, functions)
        record["value"] = math.nan if self.value is None else self.value


class Objective(Goal, frozen=True, tag="objective"):
    name: str
    maximize: bool = False

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["address"] = _address(self.name, functions)
        record["value"] = -1.0 if self.maximize else 1.0


@intrinsic
def _call(_: Any, address: Any, chain: Any, frames: Any, q: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte_pointer = ir.IntType(8).as_pointer()
        data = context.make_array(signature.args[3])(context, builder, args[3]).data
        pointers = [builder.bitcast(each, byte_pointer) for each in (args[1], args[2], data)]
        kind = ir.FunctionType(ir.DoubleType(), [byte_pointer] * 3)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), pointers)

    return types.float64(address, chain, frames, q), generate


@inline
def _value(arm: Record, goal: Record, q: Any, frames: Record) -> float:
    return _call(goal.address, arm.chain, frames, q)  # type: ignore[call-arg]


@inline
def objective_cost(arm: Record, goal: Record, q: Any, frames: Record) -> float:
    return goal.value * _value(arm, goal, q, frames)


@inline
def meet_function(problem: Record, arm: Record, goal: Record, weight: float) -> None:
    n, value, slope2, bend = arm.n, 0.0, 0.0, 0.0
    q, frames, row = zero_vector(), empty_frames(), zero_vector()
    for probe in range(2 * n + 1):  # q itself, then each joint nudged up and down
        put_scaled(q, arm.q, 1.0, n)
        j = max(probe - 1, 0) // 2
        nudge = 0.0 if probe == 0 else _NUDGE if probe % 2 else -_NUDGE
        q[j] += nudge
        forward(arm.chain, q, frames)
        found = _value(arm, goal, q, frames)
        if probe == 0:
            value = found
        elif probe % 2:
            row[j] = found
        else:
            bend = max(bend, abs(row[j] + found - 2.0 * value) / _NUDGE**2)
            row[j] = (row[j] - found) / (2.0 * _NUDGE)
            slope2 += row[j] ** 2
    if math.isfinite(value + slope2):  # where it is undefined, it asks for nothing
        if math.isnan(goal.value):
            goal.value = value
        add_row(
            problem, arm, row, weight, 0.0, goal.value - value, 0.25 * max(math.sqrt(slope2), bend)
        )
