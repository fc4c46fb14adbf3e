"""A TOML editor."""

from rich.text import Text
from textual.widgets import TextArea

from hil.tui.text import printable


class TomlEditor(TextArea):
    def __init__(self, text: str, *, id: str | None = None) -> None:
        super().__init__(text, id=id, compact=True, highlight_cursor_line=False)

    def get_line(self, line_index: int) -> Text:
        line = super().get_line(line_index)
        line.plain = "\t".join(map(printable, line.plain.split("\t")))
        colours = self.app.theme_variables
        line.highlight_regex(r"^\s*[\w.-]+(?=\s*=)", colours["text-primary"])
        line.highlight_regex(r'"[^"]*"', colours["text-success"])
        line.highlight_regex(r"^\s*\[[A-Za-z][^,]*\]\s*$", f"bold {colours['text-accent']}")
        line.highlight_regex(r"(^|\s)#.*", f"dim italic {colours['foreground']}")
        return line
