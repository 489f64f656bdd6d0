"""Run by each Python that the tests start."""

import atexit
import gc

import seeded_secrets

seeded_secrets.install()
gc.set_threshold(200_000)  # the libraries bring a million objects, slow to search for garbage
atexit.register(gc.freeze)
