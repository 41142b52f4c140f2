"""Put small copies of the demos' pictures into docs/gallery, where the manual finds them.

    sh tools/env.sh real python tools/shrink_pictures.py out/drop/drop.png out/nls_rom/waves.png

A demo has one picture there, which is named after the folder that it came from.
"""

import sys
from pathlib import Path

from PIL import Image

GALLERY = Path(__file__).parents[1] / "docs/gallery"

for source in map(Path, sys.argv[1:]):
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((1000, 1000), Image.Resampling.LANCZOS)
    target = GALLERY / f"{source.parent.name}.png"
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(target, optimize=True)
    print(f"{target}: {target.stat().st_size // 1000} kB")
