"""The commands of docs/guides/mininet.md, for a test's own machine."""

import os
import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/guides/mininet.md").read_text()
MN = shlex.join(["/usr/bin/python3", "-u", str(Path(__file__).with_name("stock_mn.py"))])

_NO_LIMITS = """\
import contextlib
with contextlib.suppress(ImportError):
    import mininet.net
    mininet.net.fixLimits = lambda: None
"""


def section(heading):
    return re.search(rf"^## {re.escape(heading)}\n(.*?)(?=^## |\Z)", PAGE, re.S | re.M)[1]


def blocks(heading, language="sh"):
    """Return a section's blocks, for a root who is in a folder other than the checkout."""
    found = re.findall(rf"```{language}\n(.*?)```", section(heading), re.S)
    found = [re.sub(r"^sudo ", "", block, flags=re.M) for block in found]
    found = [re.sub(r"^mn ", lambda _: f"{MN} ", block, flags=re.M) for block in found]
    return [block.replace(" mininet_scenarios/", f" {ROOT}/mininet_scenarios/") for block in found]


def spare_the_kernel(machine):
    """Keep scripts from raising the whole kernel's limits, as every `Mininet` does."""
    folder = machine.home / "site"
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(_NO_LIMITS)
    paths = [str(folder), *filter(None, [machine.environment.get("PYTHONPATH")])]
    machine.environment["PYTHONPATH"] = os.pathsep.join(paths)
