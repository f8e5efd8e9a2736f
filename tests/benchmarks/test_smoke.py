import re
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SCRIPTS = sorted(path.name for path in HERE.glob("*.py") if re.search(r"^def main\(", path.read_text("utf-8"), re.M))


def run(script, *arguments):
    return subprocess.run([sys.executable, HERE / script, *arguments], capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_quick_benchmark_prints_its_figures(script):
    done = run(script, "--quick")
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"\s\d+\.\d+x?\s", done.stdout), done.stdout
    assert not re.search(r"\b(nan|inf)x?\b", done.stdout), done.stdout


def test_the_race_says_how_to_get_its_data(tmp_path):
    for arguments, status in [(["--help"], 0), ([], 2), ([tmp_path / "absent"], 2), ([tmp_path], 2)]:
        done = run("race.py", *arguments)
        assert done.returncode == status
        assert "github.com/stan-dev/posteriordb" in done.stdout + done.stderr
