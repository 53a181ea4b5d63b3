"""Draws every picture of the manual: python docs/figures/draw.py [NAME ...]"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

HERE = Path(__file__).parent
WIDTH = 1000  # pixels
MODEL_FILE = re.compile(r"^```toml\n(# (\S+\.toml)\n.*?)^```$", re.MULTILINE | re.DOTALL)
PICTURES = {
    "phase": "simulate fishery.toml --t-end 200 --phase N,P -o phase.png",
    "diagram": "bifurcations fishery.toml --vary E=0:1.2 --cycles --plot diagram.png",
    "map": "run fishery.toml --vary K=1:10:128 --vary E=0:1.2:128 -o map.zarr --plot map.png",
    "yield": "optimize fishery.toml --goal msy --plot yield.png",
}


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for text, name in MODEL_FILE.findall((HERE.parent / "tutorial.md").read_text(encoding="utf-8")):
            Path(folder, name).write_text(text, encoding="utf-8")
        for name in names or PICTURES:
            subprocess.run([sys.executable, "-m", "ecosweep.cli", *PICTURES[name].split()], cwd=folder, check=True)
            with Image.open(Path(folder, f"{name}.png")) as picture:
                picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
                picture.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(HERE / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
