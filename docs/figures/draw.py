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
    "path": "optimize fishery.toml --goal path --t-end 40 --floor P=0.2 --plot path.png",
    "series": "simulate fishery.toml --t-end 200 -o series.png",
    "periods": "run fishery.toml --vary K=1:10:96 --vary E=0:0.6:96 --t-end 200 -o periods.zarr;"
    " plot periods.zarr period -o periods.png",
    "sensitivity": "sensitivity fishery.toml --set E=0.5 --of P --plot sensitivity.png",
    "basins": "run toxic-reserve --set beta=2 --vary x=0.05:2:96 --vary z=0.05:12:96 --t-end 200 -o basins.zarr"
    " --plot basins.png",
    "delay": "run threshold-delay --vary tau=0:4:81 --vary r2=0.05:0.4:72 -o delay.zarr --plot delay.png",
    "pulses": "simulate cull.toml --t-end 12 -o pulses.png",
}


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for page in ("pulses.md", "tutorial.md"):
            for text, name in MODEL_FILE.findall((HERE.parent / page).read_text(encoding="utf-8")):
                Path(folder, name).write_text(text, encoding="utf-8")
        for name in names or PICTURES:
            for command in PICTURES[name].split(";"):
                subprocess.run([sys.executable, "-m", "ecosweep.cli", *command.split()], cwd=folder, check=True)
            with Image.open(Path(folder, f"{name}.png")) as picture:
                picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
                picture.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(HERE / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
