"""Runs, their points and their captures, as a tree that is built only where it is opened."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from rich.text import Text
from textual.binding import Binding, BindingType
from textual.widgets import Tree
from textual.widgets.tree import TreeNode

from hil.analysis.curves import Sweep
from hil.analysis.results import describe_value
from hil.panel.browse import Entry, RunIndex
from hil.tui.text import plain, printable

_PAGE = 100


@dataclass(frozen=True)
class Place:
    """A run, one of its points or one of their captures. `page` lists what a node stands for."""

    run: Path
    point: int | None = None
    entry: Entry | None = None
    page: Sequence["Place"] = ()


class RunTree(Tree[Place]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("right", "unfold", show=False),
        Binding("left", "fold", show=False),
    ]

    def __init__(self) -> None:
        super().__init__("runs", id="runs", classes="panel")
        self.border_title = "Runs"
        self.show_root, self.guide_depth, self.auto_expand = False, 2, False
        self._runs: dict[Path, TreeNode[Place]] = {}
        self._index: RunIndex | None = None

    def list_runs(self, paths: Sequence[Path]) -> None:
        """Add those that are new, above the rest."""
        for path in reversed(paths):
            if path not in self._runs:
                before = 0 if self._runs else None
                self._runs[path] = self.root.add(_label(path.name), Place(path), before=before)

    def show_run(self, index: RunIndex) -> None:
        """Unfold this run to its points, and fold the one before."""
        self.list_runs([index.path])
        for node in self._runs.values():
            node.remove_children()
            node.collapse()
        self._index, node = index, self._runs[index.path]
        points = [point.values for point in index.points.values()]
        varied = Sweep(points).keys
        self._keys = [key for key in points[0] if key in varied] if points else []
        self.border_subtitle = plain(" · ".join(self._keys))
        self._add(node, [Place(index.path, point) for point in sorted(index.points)])
        node.expand()
        self.call_after_refresh(self.move_cursor, node)

    def action_unfold(self) -> None:
        if (node := self.cursor_node) and node.allow_expand:
            node.expand()

    def action_fold(self) -> None:
        if (node := self.cursor_node) and node.is_expanded:
            node.collapse()
        elif node and node.parent is not self.root:
            self.move_cursor(node.parent)

    def on_tree_node_selected(self, event: Tree.NodeSelected[Place]) -> None:
        if event.node.allow_expand:
            event.node.expand()

    def on_tree_node_expanded(self, event: Tree.NodeExpanded[Place]) -> None:
        place = event.node.data
        if place is None or event.node.children or self._index is None:
            return
        if place.page:
            self._add(event.node, place.page)
        elif place.point is not None:
            entries = self._index.points[place.point].entries
            self._add(event.node, [Place(place.run, place.point, entry) for entry in entries])

    def _add(self, parent: TreeNode[Place], places: Sequence[Place]) -> None:
        if len(places) <= _PAGE:
            for place in places:
                parent.add(self._title(place), place, allow_expand=place.entry is None)
            return
        size = _PAGE
        while len(places) > size * _PAGE:
            size *= _PAGE
        for first in range(0, len(places), size):
            page = places[first : first + size]
            kind, point = ("captures", page[0].point) if page[0].entry else ("points", None)
            name = f"{kind} {_number(page[0])}-{_number(page[-1])}"
            parent.add(_label(name), Place(page[0].run, point, page=page))

    def _title(self, place: Place) -> Text:
        if place.entry:
            return _label(" ".join([f"capture {place.entry.in_point}", *place.entry.flags]))
        assert self._index is not None and place.point is not None
        values = self._index.points[place.point].values
        shown = [describe_value(values[key]) for key in self._keys if key in values]
        return _label(" · ".join(shown) or f"point {place.point}")


def _number(place: Place) -> int | None:
    return place.entry.in_point if place.entry else place.point


def _label(text: str) -> Text:
    return Text(printable(text))
