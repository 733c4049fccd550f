"""Install the project as a user would, away from the checkout, and run the README on it.

`python .ci/check_install.py wheel` builds and installs a wheel; `git` installs the committed HEAD.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# A table with the README's name and columns, made with the core dependencies alone.
TABLE = """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
age, (shared, own) = rng.integers(25, 75, 1500), rng.normal(size=(2, 1500))
columns = {"age": age, "dbp": 78 + 10 * shared, "sbp": 100 + 0.6 * age + 8 * shared + 12 * own}
pd.DataFrame(columns).to_csv("out/nhefs.csv", index=False)
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", choices=["wheel", "git"])
    source = parser.parse_args().source
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    snippet = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    command = re.findall(r"^cwb fit .*$", readme, re.MULTILINE)[0].split()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "out").mkdir()
        programs = folder / "env" / "bin"

        def run(*words: object) -> None:
            subprocess.run(list(map(str, words)), cwd=folder, check=True)

        package = f"git+{ROOT.as_uri()}"
        if source == "wheel":
            run(sys.executable, "-m", "build", "--quiet", "--wheel", "--outdir", folder, ROOT)
            package = str(next(folder.glob("*.whl")))
        venv.create(folder / "env", with_pip=True)
        run(programs / "pip", "install", "--quiet", "--no-compile", package)
        run(programs / "python", "-c", TABLE)
        run(programs / "cwb", *command[1:])
        run(programs / "python", "-c", snippet + "assert out.converged.all()")
        if not (folder / command[-1] / "figure.png").is_file():
            raise SystemExit("cwb fit wrote no figure")
    print(f"The README runs from a fresh {source} install.")


if __name__ == "__main__":
    main()
