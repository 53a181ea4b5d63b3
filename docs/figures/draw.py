"""Draws the pictures of the manual with the commands that its pages show: python docs/figures/draw.py [PAGE ...]"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

HERE = Path(__file__).parent
WIDTH = 1000  # pixels
MODEL_FILE = re.compile(r"^```toml\n(# (\S+\.toml)\n.*?)^```$", re.MULTILINE | re.DOTALL)
COMMANDS = re.compile(r"^```sh\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def draw(page: str) -> None:
    if not (names := re.findall(r"\]\(figures/(\S+\.png)\)", page)):
        return
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with tempfile.TemporaryDirectory() as folder:
        for text, name in MODEL_FILE.findall(page):
            Path(folder, name).write_text(text, encoding="utf-8")
        subprocess.run(["bash", "-euc", "".join(COMMANDS.findall(page))], cwd=folder, env=environment, check=True)
        for name in names:
            with Image.open(Path(folder, name)) as picture:
                picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
                picture.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(HERE / name, optimize=True)


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(HERE.parent.glob("*.md")):
        draw(path.read_text(encoding="utf-8"))
