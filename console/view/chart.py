"""The planner's map, in a window over the 3D view."""

import base64
import io
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from viser import GuiApi

from ulna.common.errors import UlnaError
from ulna.console.view import readout
from ulna.planning.maps.data import Map
from ulna.planning.maps.drawing import map_figure

Plan = Mapping[str, Any]  # its `step`, `arm` and `map`
_DRAWING_THREAD = ThreadPoolExecutor(1)  # drawing takes long enough to hold up the view


def _draw(plan: Plan, title: str, run: tuple[Any, Any] | None) -> str:
    try:
        chart = Map.from_dict(plan["map"])
    except UlnaError as error:
        return readout.block(readout.remark(str(error), "fault"))
    figure, file = map_figure(chart, run and chart.followed(*run), title), io.BytesIO()
    figure.set_size_inches(7.2, 3.1)
    figure.savefig(file, format="png", dpi=160)
    data = base64.b64encode(file.getvalue()).decode()
    return readout.block(f'<img alt="The planner\'s map" src="data:image/png;base64,{data}">')


class Chart:
    """The window opens with the first plan."""

    def __init__(self, gui: GuiApi) -> None:
        self._panel = gui.add_panel(visible=False)
        with self._panel.add_tab("Planner's map"):
            self._picture = gui.add_html("")
        self._panel.float(x=10, y=10, width=520)
        self._drawing: Future[str] | None = None

    def draw(self, plan: Plan, title: str, run: tuple[Any, Any] | None = None) -> None:
        """`run` is the hand's positions and the arm angles, of a run that followed the plan."""
        self.hide()
        self._drawing = _DRAWING_THREAD.submit(_draw, plan, title, run)

    def hide(self) -> None:
        if self._drawing:
            self._drawing.cancel()
        self._drawing, self._panel.visible = None, False

    def tick(self) -> None:
        if self._drawing and self._drawing.done():
            self._picture.content, self._drawing = self._drawing.result(), None
            self._panel.visible = True
