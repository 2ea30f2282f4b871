"""Run the demo or the tests, or build the manual, from a checkout, with nothing installed but Python 3.11 or later.

    python run.py demo [options of ppnlme demo]
    python run.py test [options of pytest]
    python run.py docs [options of mkdocs build]
    python run.py refresh    reruns the notebooks in place, and renews the manual's pictures and outputs

The first call makes a virtual environment in .venv-<Python version> and installs ppnlme there.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
COMMANDS = {
    "demo": ("", ["-m", "ppnlme", "demo"]),
    "test": ("[test]", ["-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]),
    "docs": ("[docs]", ["-m", "mkdocs", "build", "--strict"]),
    "refresh": ("[test]", ["-m", "pytest", "-m", "slow", "--refresh", "tests/manual"]),
}


def environment(extras: str) -> Path:
    """The interpreter of an environment that is up to date with pyproject.toml."""
    folder = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / f"installed{extras}", (ROOT / "pyproject.toml").read_bytes()
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print(f"Installing ppnlme in {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        install = ["-m", "pip", "install", "--quiet", "--editable", f".{extras}"]
        subprocess.run([python, *install], cwd=ROOT, check=True)
        stamp.write_bytes(wanted)
    return python


def main(arguments: list[str]) -> int | str:
    if sys.version_info < (3, 11):  # noqa: UP036
        return "ppnlme needs Python 3.11 or later."
    if not arguments or arguments[0] not in COMMANDS:
        return __doc__
    extras, command = COMMANDS[arguments[0]]
    try:
        python = environment(extras)
    except subprocess.CalledProcessError:
        return "The installation failed; the cause is above."
    os.environ.setdefault("NO_MKDOCS_2_WARNING", "1")  # about a version that we do not install
    return subprocess.call([python, *command, *arguments[1:]], cwd=None if arguments[0] == "demo" else ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
