"""The bridge's loop."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress

from ulna.bridges.ros.commands import Commands
from ulna.bridges.ros.frames import Frames
from ulna.bridges.ros.node import Node
from ulna.bridges.ros.publishing import Publisher
from ulna.bridges.ros.subscribing import Subscriber
from ulna.client import CellError, Client
from ulna.client.link import NoAnswer
from ulna.client.state import State

PERIOD = 0.02  # s between states
LEASE = 2.0  # s of silence after which the cell takes the bridge for dead


def run(connect: Callable[[], Client], join: Callable[[], Node], take_commands: bool) -> None:
    """Bridge a cell until interrupted. If it ends, wait for the next of its name, and only watch.

    A node that was commanding a simulation must not find itself moving the real arm.
    """
    client = connect()
    while True:
        with client, join() as node:
            with suppress(NoAnswer):
                bridge_cell(client, node, take_commands)
            off = " Commands stay off until `ulna ros` is started again." * take_commands
            node.log("warning", f"the cell has ended, or does not answer. Waiting for it.{off}")
            client, take_commands = _reconnect(connect), False


def _reconnect(connect: Callable[[], Client]) -> Client:
    while True:
        with suppress(CellError):
            return connect()
        time.sleep(0.5)


def bridge_cell(client: Client, node: Node, take_commands: bool) -> None:
    """Bridge one run of a cell. When that is over, it returns or raises NoAnswer."""
    while (state := client.state()).arms.keys() != client.models.keys():
        time.sleep(PERIOD)
    frames = Frames(client)
    publisher = Publisher(node, client, frames, mesh_files=node.local)
    commands = Commands(client, frames, node.log)
    with ExitStack() as stack:
        stack.callback(publisher.say_status, "offline")
        subscriber = None
        if take_commands:
            subscriber = stack.enter_context(closing(Subscriber(node, client, frames)))
        node.log("info", _greeting(client, node, take_commands))
        due, before = time.monotonic(), state.t
        while (state := client.state()).t >= before:
            before, due = state.t, max(due + PERIOD, time.monotonic())
            commands.watch(state)
            publisher.publish(state)
            node.join_node_list()
            if subscriber:
                _serve(subscriber, commands, state, due)
            else:
                time.sleep(max(due - time.monotonic(), 0.0))


def _serve(subscriber: Subscriber, commands: Commands, state: State, until: float) -> None:
    while True:
        for unit, command, age in subscriber.wait(until - time.monotonic()):
            commands.take(unit, command, state, age)
        if time.monotonic() >= until:
            return


def _greeting(client: Client, node: Node, take_commands: bool) -> str:
    where = "on this machine" if node.local else f"on the network of {node.interface}"
    what = f"Any program {where} can move the arms." if take_commands else "Commands are off."
    cell = client.description["name"]
    return f"{node.name} publishes the cell '{cell}' in ROS domain {node.domain}, {where}. {what}"
