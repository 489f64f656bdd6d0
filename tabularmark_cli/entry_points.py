"""Where deployments find the flows. Unlike `flows`, no user's project has a module of this name."""

from flows.investigation import investigate
from flows.release import release
from flows.watcher import watch

__all__ = ["investigate", "release", "watch"]
