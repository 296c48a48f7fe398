"""The Mininet lab and the demo. `Lab` and `running_lab` are its public Python interface.

They are imported on first use, since pytest and the system's own Python also load this package.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mininet_scenarios.lab import Lab
    from mininet_scenarios.lifetime import running_lab

__all__ = ["Lab", "running_lab"]

_HOMES = {"Lab": "lab", "running_lab": "lifetime"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(__import__(f"{__name__}.{_HOMES[name]}", fromlist=[name]), name)
