"""Run the tests at both ends of the range of versions that pyproject.toml allows.

    oldest   the oldest Python, with each dependency at its lower bound
    newest   the newest Python, with the newest release of each dependency

It needs uv (pip install uv), which fetches a Python that the machine lacks. Arguments that are not
listed here go to pytest. The environments are kept, so a second run only brings them up to date.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
RESOLUTIONS = {"oldest": "lowest-direct", "newest": "highest"}
NEWEST_PYTHON = "3.15"


def prepare(folder: Path, python: str, resolution: str) -> Path:
    """The interpreter of an environment that holds this checkout."""
    subprocess.run(["uv", "venv", "-q", "--allow-existing", "--python", python, folder], check=True)
    interpreter = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    chosen = ["--python", interpreter, "--resolution", resolution, "--upgrade", "--exact"]
    install = ["uv", "pip", "install", "-q", *chosen, "--compile-bytecode", "-e", ".[test]"]
    subprocess.run(install, check=True, cwd=ROOT)
    subprocess.run([interpreter, "--version"], check=True)
    subprocess.run(["uv", "pip", "freeze", "-q", "--python", interpreter], check=True)
    return interpreter


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    add = parser.add_argument
    add("--only", choices=list(RESOLUTIONS), help="default: both")
    add("--folder", type=Path, default=ROOT / "build/versions", help="for the environments")
    add("--oldest-python", default=PROJECT["requires-python"][2:], help="a version or a path")
    add("--newest-python", default=NEWEST_PYTHON, help="a version or a path")
    options, for_pytest = parser.parse_known_args()
    if not shutil.which("uv"):
        parser.error("uv is not on the PATH. Install it with: pip install uv")
    statuses = {}
    for end in [options.only] if options.only else RESOLUTIONS:
        python = getattr(options, f"{end}_python")
        interpreter = prepare(options.folder.resolve() / end, python, RESOLUTIONS[end])
        statuses[end] = subprocess.run([interpreter, "-m", "pytest", *for_pytest], cwd=ROOT)
    for end, done in statuses.items():
        print(f"{end}: {'FAILED' if done.returncode else 'passed'}")
    return int(any(done.returncode for done in statuses.values()))


if __name__ == "__main__":
    sys.exit(main())
