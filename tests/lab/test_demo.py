"""The demo and the `sfc_lab` fixture, from an installed copy outside the checkout."""

import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import urllib.request
from pathlib import Path

import pytest

pytestmark = pytest.mark.lab

ROOT = Path(__file__).parents[2]
SOURCES = (
    *("orchestrator", "ryu_apps", "mininet_scenarios", "monitoring"),
    *("setup.cfg", "pyproject.toml", "README.md"),
)


def run(*command, cwd):
    ours = "PYTHONPATH", "PYTEST_DISABLE_PLUGIN_AUTOLOAD"
    variables = {name: value for name, value in os.environ.items() if name not in ours}
    done = subprocess.run(
        command, cwd=cwd, env=variables, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the sources, so that building leaves nothing in the checkout."""
    copy = tmp_path / "source"
    copy.mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / name, copy / name, symlinks=True, ignore=ignored)
        else:
            shutil.copy(ROOT / name, copy)
    return copy


def install(requirement, source):
    """Install into a new environment, which borrows our dependencies, and delete the source."""
    home = source.parent
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=home)
    pip = sys.executable, "-m", "pip", "--python", home / "venv/bin/python"
    run(*pip, "install", "--no-deps", requirement, cwd=home)
    shutil.rmtree(source)
    [packages] = home.glob("venv/lib/*/site-packages")
    ours = Path(sysconfig.get_path("purelib"))
    (packages / "dependencies.pth").write_text(str(ours))
    for shim in ours.glob("distutils-precedence.pth"):  # From Python 3.12 on, Ryu needs it.
        shutil.copy(shim, packages)
    assert (packages / "mininet_scenarios/monitoring/prometheus.yml").is_file()
    return home / "venv/bin/sfc"


def assert_told_the_story(output):
    claims = "full-size ping", "the firewall drops", "the cost falls", "office moves"
    for claim in *claims, "both use filter", "from be, a request passes", "ssh keeps the stateful":
        assert f"ok  {claim}" in output


def test_the_demo_and_the_guide_s_pytest_example_run_from_a_wheel(source, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=source)
    [wheel] = tmp_path.glob("*.whl")
    sfc = install(wheel, source)
    assert_told_the_story(run(sfc, "demo", cwd=tmp_path))

    guide, mine = (ROOT / "docs/guides/lab.md").read_text(), tmp_path / "mine"
    mine.mkdir()
    (mine / "test_mine.py").write_text(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1])
    strictly = "-W", "error", "-p", "no:anyio"  # Its plugin warns of pytest's own deprecations.
    assert "1 passed" in run(sfc.with_name("python"), "-m", "pytest", *strictly, cwd=mine)


def test_the_demo_runs_on_ryu_from_a_git_url_and_can_stay(source, tmp_path):
    git = "git", "-c", "user.name=Test", "-c", "user.email=test@example.org"
    for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Test"]:
        run(*git, *step, cwd=source)
    command = install(f"git+{source.as_uri()}", source), "demo", "--runtime", "ryu", "--stay"
    output = ""
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        try:
            for line in demo.stdout:
                output += line
                if "Ctrl-C" in line:
                    break
            assert_told_the_story(output)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(re.search(r"http://127\S+", output)[0]) as page:
                assert page.headers.get_content_type() == "text/html"
        finally:
            demo.send_signal(signal.SIGINT)
            demo.communicate()
    assert demo.returncode == 0
    assert not Path(re.search(r"--dir (\S+)", output)[1]).exists()
