import subprocess
import sys

import hil


def test_the_version_is_the_packages(cli):
    assert cli("--version").stdout == f"hil-bench {hil.__version__}\n"


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "hil", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pydantic", "h5py", "textual", "matplotlib", "numba"}
    assert done.stdout.index("demo") < done.stdout.index("replay")
