"""The controls of the waypoint stack: its list, undoing, and saving."""

from collections.abc import Callable

from viser import ViserServer

from ulna.console.controls.program import Program, summary
from ulna.console.view import readout
from ulna.console.web.inbox import Action, Inbox


class WaypointControls:
    def __init__(
        self,
        server: ViserServer,
        inbox: Inbox,
        program: Program,
        stack: Action,
        editing: Action,
        scenario: Callable[[], str],
    ) -> None:
        """`editing` is called before each change, and may refuse it."""
        gui, self._program, self._editing = server.gui, program, editing

        def save() -> None:
            server.send_file_download("waypoints.toml", scenario().encode(), save_immediately=True)

        with gui.add_folder("Waypoints"):
            self._list = gui.add_html("")
            self._stack = inbox.button("Stack waypoint", stack, hint="Keep it, and set the next")
            self._edits = gui.add_button_group(
                "Stack", ("Undo", "Clear", "Rewind"), hint="Rewind: run them all again"
            )
            self._save = inbox.button("Save as scenario", save, color="gray")
        inbox.on_press(self._edits, self._edit)

    def _edit(self, edit: str) -> None:
        self._editing()
        program = self._program
        if edit == "Rewind":
            program.done = 0
        else:
            program.keep(max(len(program.waypoints) - 1, 0) if edit == "Undo" else 0)

    def show(self, has_target: bool) -> None:
        program = self._program
        self._stack.disabled = not has_target
        self._edits.visible = self._save.visible = bool(program.waypoints)
        items = (
            f"<li>{readout.remark(summary(step), 'done' * (i < program.done))}"
            for i, step in enumerate(program.waypoints)
        )
        self._list.content = readout.block("<ol>", *items, "</ol>")
