"""Draw the manual's pictures again, by running the tutorials and the examples.

Give the names of some of them, such as `tracker` or `co2`, to draw only those.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

PICTURES = Path(__file__).resolve().parent
ROOT = PICTURES.parents[1]


def arguments(source: Path) -> list[str]:
    """What Python needs to run an example, or the code of a page."""
    if source.suffix == ".py":
        return [str(source)]
    blocks = re.findall(r"^```python\n(.*?)^```", source.read_text("utf-8"), re.DOTALL | re.M)
    return ["-c", "\n".join(blocks)]


def main() -> None:
    sources = [*ROOT.glob("docs/tutorials/*.md"), *ROOT.glob("examples/*.py")]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    for source in sources:
        if sys.argv[1:] and source.stem not in sys.argv[1:]:
            continue
        print(f"## {source.stem}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, *arguments(source)]
            subprocess.run(command, cwd=folder, env=environment, check=True)
            for path in Path(folder).glob("*.png"):  # A palette makes the file a third the size.
                Image.open(path).convert("RGB").quantize().save(PICTURES / path.name, optimize=True)


if __name__ == "__main__":
    main()
