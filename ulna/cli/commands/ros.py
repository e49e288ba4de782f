"""`ulna ros`."""

import signal
from contextlib import suppress
from functools import partial
from typing import Annotated

from ulna.cli.commands import option
from ulna.cli.commands.cell import Cell, Key, ServerKey


def ros(
    cell: Cell = None,
    commands: Annotated[
        bool, option("Take commands and stops from any ROS node in reach.", None, "--commands")
    ] = False,
    namespace: Annotated[str, option("Of the topics.", "NAME")] = "/ulna",
    domain: Annotated[int | None, option("By default, ROS_DOMAIN_ID or 0.", "ID")] = None,
    interface: Annotated[str, option("Join the network on this one, such as eth0.", "NAME")] = "lo",
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Publish a cell to ROS 2, and optionally take its commands. No ROS need be installed."""
    from ulna.common.ros import setup

    setup.check_library()
    domain = setup.domain_id(domain, "--domain")
    setup.check_interface(interface, "--interface")
    setup.full_name("joint_states", namespace, "--namespace")

    from setproctitle import setproctitle

    from ulna.bridges.ros.bridge import LEASE, run
    from ulna.bridges.ros.node import Node
    from ulna.client import Client
    from ulna.client.link import find_cell

    connect = partial(Client, find_cell(cell), key=key, server_key=server_key, lease=LEASE)
    join = partial(Node, domain, interface, namespace, partial(print, flush=True))
    setproctitle("ulna-ros")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        run(connect, join, commands)
