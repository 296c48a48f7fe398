"""Starts the app under a runtime's manager, beside any other apps.

`python -m ryu_apps.manager` stands in for `ryu-manager`, which fails on current eventlet.
Nothing is imported at the top that eventlet must patch first.
"""

import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from orchestrator.model.errors import BadInputError, FailedError

APP = "ryu_apps.sfc_controller"


def run_on_os_ken(variables: Mapping[str, str], apps: Sequence[str], options: list[str]) -> None:
    from ryu_apps.runtime import app_manager, cfg

    os.environ.update(variables)
    manager = app_manager.AppManager.get_instance()
    for app in apps:
        if app.startswith("ryu."):
            raise BadInputError(f"--app {app} needs --runtime ryu")
        _require_app(manager, app)
    cfg.CONF(args=options, project="os_ken", default_config_files=[])
    try:
        manager.run_apps([APP, *apps])
    finally:
        manager.close()  # After a failed start, the threads of other apps would keep us alive.


def run_on_ryu(variables: Mapping[str, str], apps: Sequence[str], options: list[str]) -> NoReturn:
    """Replace this process, since eventlet must patch the standard library before its use."""
    if importlib.util.find_spec("ryu") is None:
        raise FailedError(
            "Ryu is not installed. Leave out `--runtime ryu`, or install it with pip 25.3 or "
            "later: echo 'setuptools<67.7' >old.txt; "
            "pip install --build-constraint old.txt ryu==4.34 setuptools"
        )
    command = [sys.executable, "-P", "-m", __name__]
    # Until the app has set up the log, the manager would write to it in another format.
    command += ["--default-log-level=30", *options, APP, *apps]
    os.execve(sys.executable, command, {**os.environ, **variables})


def _require_app(manager: Any, name: str) -> None:
    try:
        found = manager.load_app(name)
    except Exception as error:
        raise BadInputError(f"cannot load the app {name}: {error}") from None
    if found is None:
        raise BadInputError(f"{name} holds no app for this runtime")


def _ryu_manager() -> None:
    warnings.filterwarnings("ignore", r"\s*Eventlet is deprecated")  # Ryu has no other choice.
    import eventlet

    eventlet.monkey_patch()
    # Ryu imports this name, which eventlet has dropped, and uses it for WebSockets only.
    vars(importlib.import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())
    from ryu.cmd import manager

    # Ryu would serve other apps' routes, which ask for no token, on every address.
    manager.CONF.set_default("wsapi_host", "127.0.0.1")
    load_apps = manager.AppManager.load_apps

    def load_checked(self: Any, names: list[str]) -> None:
        for name in ",".join(names).split(","):
            _require_app(self, name)
        load_apps(self, names)

    manager.AppManager.load_apps = load_checked
    manager.main(prog="ryu-manager")


if __name__ == "__main__":
    try:
        _ryu_manager()
    except BadInputError as error:
        print(f"sfc serve: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
