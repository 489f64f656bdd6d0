"""Run by each Python that the tests start. The libraries bring a million objects, slow to search for garbage."""

import atexit
import gc

gc.set_threshold(200_000)
atexit.register(gc.freeze)
