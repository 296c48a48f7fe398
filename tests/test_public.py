import subprocess
import sys

import orchestrator


def test_every_public_name_is_there():
    assert [getattr(orchestrator, name).__name__ for name in orchestrator.__all__] == (
        orchestrator.__all__
    )
    assert not hasattr(orchestrator, "Controller")


def test_a_driver_needs_no_heavy_import():
    program = "import sys; from orchestrator import Driver, Chain; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
