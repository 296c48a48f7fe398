"""Mininet's own `mn`, for the system's Python, without what it does to the whole machine.

After an error `mn` kills processes by name, and on start it raises the kernel's limits.
"""

import runpy
import shutil

import mininet.clean
import mininet.net

mininet.clean.cleanup = mininet.net.fixLimits = lambda: None
runpy.run_path(shutil.which("mn"), run_name="__main__")
