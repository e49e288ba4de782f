"""franky-sim on loopback, in a process of its own, keeping the commands that it receives.

It takes orders on standard input: `reflex` aborts the motion as a collision would, `unplug` drops
the link, `singular` makes the wrench estimate zero, `object` stops the fingers at 30 mm, `push N`
pulls the hand down with that force, and `quit` prints the commands as JSON. Some states are
withheld, so that every run meets lost packets.
"""

import json
import os
import select
import sys
import time
from contextlib import suppress

from franky_sim import SimulationServer, simulation_server
from franky_sim.franka_robot_protocol import (
    AutomaticErrorRecoveryCommand,
    BaseCommand,
    MoveStatus,
    RobotCommand,
    RobotMode,
    SetCollisionBehaviorCommand,
    UDPCommand,
)
from franky_sim.franka_robot_server import ControlMode, FrankaRobotServer
from franky_sim.mujoco_simulator import MujocoSimulator

CARTESIAN_REFLEX = 7  # its place among the protocol's error flags
MOST_UNANSWERED = 7  # with those that are withheld, ten


class Recorder(FrankaRobotServer):
    def __init__(self, *args):
        super().__init__(*args)
        self.motions, self.sent, self.unanswered, self.in_reflex = [], 0, 0, False
        self.wrench, self.thresholds = (0.0, 0.0, 5.0, 0.0, 0.0, 0.0), None

    def start_motion(self, *args):
        assert not self.in_reflex
        state = self.robot.state
        motion = {"start": state.q, "commands": [], "finished": False, "torques": [], "q": []}
        load = [self.robot.m_load, *self.robot.F_x_Cload]
        self.motions.append(motion | {"load": load, "thresholds": self.thresholds})
        self.unanswered = 0
        super().start_motion(*args)

    def _handle_udp_command(self, data):
        command, self.unanswered = UDPCommand.from_bytes(data), 0
        if command.motion_generation_finished or command.torque_command_finished:
            self.motions[-1].update(finished=True, end=self.robot.state.q)
        else:
            self.motions[-1]["commands"].append((command.message_id, command.q_c, command.dq_c))
            self.motions[-1]["torques"].append(command.tau_J_d)
            self.motions[-1]["q"].append(self.robot.inner_state.q)
        super()._handle_udp_command(data)

    def send_state(self):
        self.sent += 1
        if self.sent % 250 < 3 and self.current_motion_id:
            self._FrankaServer__message_id += 1
        else:
            self.unanswered += 1
            super().send_state()

    def wait_for_client(self):
        """A busy test machine must not look like a link that loses twenty packets in a row.

        Nor like a delay, which no torque loop survives.
        """
        deadline = time.monotonic() + 0.3  # libfranka gives up after 1 s of silence
        most = 1 if self._FrankaRobotServer__control_mode is ControlMode.TORQUE else MOST_UNANSWERED
        while self.current_motion_id and self.motions[-1]["commands"]:
            if self.unanswered < most or time.monotonic() > deadline:
                return
            select.select([self._FrankaServer__udp_socket], [], [], 0.01)
            self._process_udp_commands()

    def reflex(self):
        self.in_reflex = True
        self.stop_motion(send_preemption_signal=False)
        status = MoveStatus.kReflexAborted
        BaseCommand.send_response(
            self._tcp_socket, RobotCommand.kMove, self.current_motion_id, status
        )
        self.reset_current_motion_id()

    def _get_state_bytes(self):
        state = self.robot_state.replace(K_F_ext_hat_K=self.wrench)
        if self.in_reflex:
            flags = tuple(i == CARTESIAN_REFLEX for i in range(41))
            state = state.replace(robot_mode=RobotMode.kReflex, errors=flags, reflex_reason=flags)
        return state.pack_state()


def recover(command, server, handle=AutomaticErrorRecoveryCommand.handle):
    server.in_reflex = False
    handle(command, server)


def set_thresholds(command, server, handle=SetCollisionBehaviorCommand.handle):
    server.thresholds = (
        command.upper_torque_thresholds_nominal + command.upper_force_thresholds_nominal
    )
    handle(command, server)


def obey(order, robot, sim):
    match order.split():
        case ["reflex"]:
            robot.reflex()
        case ["unplug"]:
            robot.reset_state()
        case ["singular"]:
            robot.wrench = (0.0,) * 6
        case ["object"]:
            for finger in (1, 2):
                sim.model.joint(f"robot0_finger_joint{finger}").range[0] = 0.015
        case ["push", force]:
            sim.data.body("robot0_hand").xfrc_applied[2] = -float(force)
        case _:
            return False
    return True


def main():
    with suppress(OSError):
        os.nice(-15)  # to keep its 1 kHz beside other tests
    simulation_server.FrankaRobotServer = Recorder
    AutomaticErrorRecoveryCommand.handle = recover
    SetCollisionBehaviorCommand.handle = set_thresholds
    orders = sys.stdin.buffer.raw  # a buffer would hide a second order from `select`
    hosts = [f"127.77.{os.getpid() % 256}.{i}" for i in range(1, 9)]
    with MujocoSimulator() as sim:
        sim.add_robot(initial_q=json.loads(sys.argv[1]))
        with SimulationServer(sim, hosts) as server:
            (robot,) = server.robot_servers
            print(robot.hostname, flush=True)
            while True:
                server.run_once(
                    1 if robot.tcp_connected or robot.gripper_server.tcp_connected else 20
                )
                robot.wait_for_client()
                waiting = select.select([orders], [], [], 0)[0]
                if waiting and not obey(orders.readline().decode(), robot, sim):
                    break
    print(json.dumps(robot.motions))


if __name__ == "__main__":
    main()
