"""The `tabularmark` command.

`deployments`, `flows` and `tasks` are usual names in Prefect projects, so a user's own may come first on the path.
Importing this package makes those names ours for the whole process, which only our own processes should do. The three
have no `__init__.py`, so that in a user's process they hide no folder of theirs.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path


def _claim(name: str) -> None:
    """Makes the name stand for our package of that name, unless one was imported under it already."""
    spec = ModuleSpec(name, loader=None, is_package=True)
    spec.submodule_search_locations = [str(Path(__file__).parents[1] / name)]
    sys.modules.setdefault(name, module_from_spec(spec))


for _name in ("deployments", "flows", "tasks"):
    _claim(_name)
