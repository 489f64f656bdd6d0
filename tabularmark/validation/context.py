"""Great Expectations keeps its context in a global, and changes logging and warnings for the whole process.

That process may be a user's, with a context of their own, so all is put back after each use.
"""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_one_at_a_time = threading.Lock()


@contextmanager
def _silenced() -> Iterator[None]:
    """Silences the library, as its warnings and the tracebacks in its log quote cells."""
    logger = logging.getLogger("great_expectations")
    level = logger.level
    show_warning = warnings.showwarning
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)
            if warnings.showwarning is not show_warning:  # importing it sends all warnings to the log
                logging.captureWarnings(False)


@cache
def _context_and_batch_definition() -> tuple[Any, Any]:
    import great_expectations

    context = great_expectations.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    asset = context.data_sources.add_pandas("source").add_dataframe_asset("source")
    return context, asset.add_batch_definition_whole_dataframe("all")


@contextmanager
def own_context() -> Iterator[Any]:
    """Yields the definition of a batch of one DataFrame. The first use takes seconds, to import the library."""
    with _one_at_a_time, _silenced():
        from great_expectations.data_context import project_manager, set_context
        from great_expectations.exceptions import DataContextRequiredError

        try:
            callers_context = project_manager.get_current_project()
        except DataContextRequiredError:
            callers_context = None
        try:
            context, batch_definition = _context_and_batch_definition()
            set_context(context)
            yield batch_definition
        finally:
            set_context(callers_context)


def preload() -> None:
    """Imports the library and makes our context, for a caller that is waiting for something else anyway."""
    with own_context():
        pass
