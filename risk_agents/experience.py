"""Pickles of logs and exploration schedules from release 0.1 look for their classes under this name."""

import sys

from risk_agents.logs import log
from risk_agents.sampling import exploration, transitions

for _module in (log, exploration, transitions):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
