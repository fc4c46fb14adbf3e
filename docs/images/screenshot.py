"""Drive the app on the simulated bench and photograph it: `make screenshot`."""

import asyncio
import contextlib
import re
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
from PIL import Image, ImageDraw, ImageFont

from hil.bench.config import load_bench
from hil.tui.app import HilApp

FOLDER = Path(__file__).resolve().parent
CELL_WIDTH, CELL_HEIGHT, FONT_SIZE = 12, 24, 20
# The size of a cell in Textual's SVG export.
_SVG_WIDTH, _SVG_HEIGHT = 12.2, 24.4
_SVG = "{http://www.w3.org/2000/svg}"
_FONTS = Path(matplotlib.get_data_path()) / "fonts" / "ttf"
_BRAILLE_DOTS = [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (0, 3), (1, 3)]


def photograph(app: HilApp, path: Path) -> None:
    """Paint the screen cell by cell, as a terminal does. SVG viewers misplace braille."""
    svg = app.export_screenshot()
    styles = dict(re.findall(r"\.(terminal-\d+-r\d+) \{(.*?)\}", svg))
    cells = next(g for g in ElementTree.fromstring(svg).iter(f"{_SVG}g") if g.get("clip-path"))
    image = Image.new("RGB", (app.size.width * CELL_WIDTH, app.size.height * CELL_HEIGHT))
    pen = ImageDraw.Draw(image)
    for box in cells.iter(f"{_SVG}rect"):
        x, y = _corner(box)
        width = round(float(box.attrib["width"]) / _SVG_WIDTH) * CELL_WIDTH
        pen.rectangle((x, y, x + width, y + CELL_HEIGHT), box.attrib["fill"])
    for run in cells.iter(f"{_SVG}text"):
        (x, y), style = _corner(run), styles[run.attrib["class"]]
        colour = re.findall(r"#\w{6}", style)[0]
        for n, character in enumerate((run.text or "").rstrip("\n")):
            left = x + n * CELL_WIDTH
            if ord(character) >> 8 == 0x28:
                _braille(pen, left, y, ord(character), colour)
            elif not character.isspace():
                image.paste(colour, (left, y), _glyph(character, "bold" in style))
    image.save(path, optimize=True)


@cache
def _glyph(character: str, bold: bool) -> Image.Image:
    font = ImageFont.truetype(_FONTS / f"DejaVuSansMono{'-Bold' * bold}.ttf", FONT_SIZE)
    mask = Image.new("L", (CELL_WIDTH + 2, CELL_HEIGHT))
    ImageDraw.Draw(mask).text((0, 0), character, 255, font)
    return mask


def _corner(element: ElementTree.Element) -> tuple[int, int]:
    column = round(float(element.attrib["x"]) / _SVG_WIDTH)
    return column * CELL_WIDTH, int(float(element.attrib["y"]) / _SVG_HEIGHT) * CELL_HEIGHT


def _braille(pen: ImageDraw.ImageDraw, left: int, top: int, code: int, colour: str) -> None:
    for bit, (across, down) in enumerate(_BRAILLE_DOTS):
        if code >> bit & 1:
            x, y = left + 1 + across * CELL_WIDTH // 2, top + 1 + down * CELL_HEIGHT // 4
            pen.ellipse((x, y, x + 3, y + 3), colour)


async def until(condition: Callable[[], object], limit_s: float = 600) -> None:
    deadline_s = time.monotonic() + limit_s
    while not condition():
        if time.monotonic() > deadline_s:
            raise TimeoutError("the app did not get there")
        await asyncio.sleep(0.05)


async def main(runs: Path) -> None:
    app = HilApp(load_bench("sim"), "sim", runs_folder=runs)
    async with app.run_test(size=(132, 40)) as pilot:
        await until(lambda: getattr(app.screen, "latest", None))
        for _ in range(5):
            await asyncio.sleep(5)
            await pilot.press("right")
        await asyncio.sleep(5)
        photograph(app, FOLDER / "live.png")
        await pilot.press("4")
        await until(lambda: app.screen.name == "campaign")
        await pilot.press("t")
        await until(lambda: app.screen.state == "complete" and not app.jobs.running)
        await asyncio.sleep(1)
        photograph(app, FOLDER / "campaign.png")
    app.shut_down()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        asyncio.run(main(Path("runs")))
