"""Starts the app under a runtime's manager, beside any other apps.

`python -m ryu_apps.manager` stands in for `ryu-manager`, which fails on current eventlet.
Nothing is imported at the top that eventlet must patch first.
"""

import importlib
import importlib.util
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from orchestrator.model.errors import BadInputError, FailedError
from ryu_apps import CONTROLLER_APP, CONTROLLER_NAME

_NEEDS = {"ryu": "needs --runtime ryu, and the `ryu` extra", "os_ken": "needs --runtime os-ken"}


def run_on_os_ken(variables: Mapping[str, str], apps: Sequence[str], options: list[str]) -> None:
    from orchestrator.api.logs import finish_logging
    from ryu_apps.runtime import app_manager, cfg

    os.environ.update(variables)
    manager = app_manager.AppManager.get_instance()
    for app in apps:
        _require_app(manager, app, other="ryu")
    _put_controller_first(app_manager.AppManager)
    cfg.CONF(args=options, project="os_ken", default_config_files=[])
    try:
        manager.run_apps([CONTROLLER_APP, *apps])
    finally:
        manager.close()  # After a failed start, the threads of other apps would keep us alive.
        finish_logging()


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
    command += ["--default-log-level=30", *options, CONTROLLER_APP, *apps]
    os.execve(sys.executable, command, {**os.environ, **variables})


def _require_app(manager: Any, name: str, other: str) -> None:
    """Import an app, with the core of the `other` runtime's package out of its reach."""
    for module in "base", "lib.hub":
        sys.modules.setdefault(f"{other}.{module}", None)  # type: ignore[arg-type]
    try:
        found = manager.load_app(name)
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and missing.partition(".")[0] == other:
            raise BadInputError(f"the app {name} imports {other}, so it {_NEEDS[other]}") from None
        raise BadInputError(f"cannot load the app {name}: {error}") from None
    if found is None:
        raise BadInputError(f"{name} holds no app for this runtime")


def _put_controller_first(manager_class: Any) -> None:
    """Have the controller start before other apps, and outlive one whose `start` fails.

    Any import of `api` loads it. The runtime itself notices only one in an app's own file.
    """
    load_apps, instantiate = manager_class.load_apps, manager_class._instantiate

    def load_in_order(self: Any, names: list[str]) -> None:
        load_apps(self, names)
        # By its class's name, since it may have been loaded both as a file and as a module.
        others = {k: c for k, c in self.applications_cls.items() if c.__name__ != CONTROLLER_NAME}
        if others != self.applications_cls or "ryu_apps.api" in sys.modules:
            self.applications_cls = {}
            load_apps(self, [CONTROLLER_APP])
            self.applications_cls |= others

    def instantiate_guarded(self: Any, name: str | None, cls: type, *args: Any, **kw: Any) -> Any:
        if name == CONTROLLER_APP:
            return instantiate(self, name, cls, *args, **kw)
        try:
            app = instantiate(self, name, cls, *args, **kw)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise BadInputError(
                f"cannot make the app {cls.__name__}: {type(error).__name__}: {error} "
                f"({place.filename}, line {place.lineno})"
            ) from None
        app.start = partial(_start_or_report, app.name, app.start)
        app.stop = partial(_stop, app, app.stop)
        return app

    manager_class.load_apps, manager_class._instantiate = load_in_order, instantiate_guarded


def _start_or_report(name: str, start: Callable[[], Any]) -> Any:
    import logging

    from ryu_apps.signals import Signals

    Signals.awaited_app = name
    try:
        return start()
    except Exception:
        logging.getLogger("sfc").exception("the app %s failed to start; the rest go on", name)
        return None
    finally:
        Signals.awaited_app = None


def _stop(app: Any, stop: Callable[[], None]) -> None:
    from ryu_apps.signals import Signals

    Signals.awaited_app = app.name
    # The stock link discovery wakes its threads only in `close`, after `stop` has waited for them.
    if app.name == "switches" and getattr(app, "link_discovery", False):
        app.is_active = False
        app.lldp_event.set()
        app.link_event.set()
    stop()
    Signals.awaited_app = None


def _ryu_manager() -> None:
    warnings.filterwarnings("ignore", r"\s*Eventlet is deprecated")  # Ryu has no other choice.
    import eventlet

    eventlet.monkey_patch()
    # Ryu imports this name, which eventlet has dropped, and uses it for WebSockets only.
    vars(importlib.import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())
    from ryu.cmd import manager

    from orchestrator.api.logs import finish_logging

    # Ryu would serve other apps' routes, which ask for no token, on every address.
    manager.CONF.set_default("wsapi_host", "127.0.0.1")
    load_apps = manager.AppManager.load_apps

    def load_checked(self: Any, names: list[str]) -> None:
        for name in ",".join(names).split(","):
            _require_app(self, name, other="os_ken")
        load_apps(self, names)

    manager.AppManager.load_apps = load_checked
    _put_controller_first(manager.AppManager)
    try:
        manager.main(prog="ryu-manager")
    finally:
        finish_logging()


if __name__ == "__main__":
    try:
        _ryu_manager()
    except BadInputError as error:
        print(f"sfc serve: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
