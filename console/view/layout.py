"""The page that both the live console and the replay fill: readouts left, controls right."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from viser import ViserServer

from ulna.client.state import State
from ulna.common.errors import InputError
from ulna.common.schema import decode, table
from ulna.common.text import parse_toml
from ulna.console.view import looks, nodes, readout
from ulna.console.view.chart import Chart
from ulna.console.view.scene import SceneView
from ulna.kinematics.arm import Tool
from ulna.kinematics.model import Model


def tables(scenario: Mapping[str, Any], key: str) -> list[dict[str, Any]]:
    """A parsed scenario's `[[key]]` tables."""
    return list(map(table, decode(scenario.get(key, []), list[Any])))


def arm_tables(scenario: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {arm.get("name", "arm"): arm for arm in tables(scenario, "arm")}


def _tools(scenario: str) -> dict[str, Tool]:
    """Each arm's tool. Only its mass and force bias are used, and `[units]` affects neither."""
    try:
        arms = arm_tables(table(parse_toml(scenario)))
        return {name: decode(arm.get("tool", {}), Tool) for name, arm in arms.items()}
    except InputError:  # a damaged capture still replays
        return {}


class Page:
    def __init__(
        self,
        server: ViserServer,
        models: Mapping[str, Model],
        scenery: Any,
        scenario: str,
        state: State,
        visuals: Sequence[Path] = (),
    ) -> None:
        drawn, remarks = looks.chosen(models, visuals)
        self.server, self.models, gui = server, models, server.gui
        server.scene.reset()
        gui.reset()
        gui.configure_theme(show_logo=False, show_share_button=False, brand_color=nodes.BLUE)
        gui.set_panel_label("Controls")
        gui.main_panel.dock_right()
        gui.main_panel.set_width(330)
        self._panel = gui.add_panel()
        with self._panel.add_tab("State"):
            gui.add_html(readout.block(*(readout.remark(text, "warning") for text in remarks)))
            self._arm, self._more = gui.add_html(""), gui.add_html("")
        with self._panel.add_tab("Legend"):
            gui.add_html(readout.LEGEND)
            self._zones = gui.add_checkbox("All influence", False, hint="Every obstacle's zone")
        self._panel.dock_left()
        self._panel.set_width(270)
        self.view = SceneView(server, drawn, scenery, _tools(scenario), state)
        self.chart = Chart(gui)
        self._zones.on_update(lambda _: self.view.objects.show_zones(self._zones.value))

    def show_arm(self, name: str, state: State) -> None:
        arm = state.arms[name]
        force = self.view.force(name, arm)
        self._arm.content = readout.block(readout.arm(name, self.models[name], arm, force))

    def show_more(self, *parts: str) -> None:
        self._more.content = readout.block(*parts)
