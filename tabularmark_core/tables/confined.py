"""Runs a parser of untrusted files in a process of its own, with no keys or credentials and limited memory.

The text of a PDF is extracted here too, by a native library that is meant to run in such a process.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits


def run_confined(module: str, request: Mapping[str, object], seconds: float) -> dict[str, Any] | None:
    """Runs a module, which reads the request and prints its answer as JSON. Returns None if it dies first."""
    environment = {key: os.environ[key] for key in ("PATH", "SYSTEMROOT", "LD_LIBRARY_PATH") if key in os.environ}
    # Arrow's own allocators reserve memory in advance, which would count against the limit.
    environment |= {"PYTHONPATH": str(Path(__file__).parents[2]), "ARROW_DEFAULT_MEMORY_POOL": "system"}
    environment |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "4"}
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", module],
            input=json.dumps(request).encode(),
            capture_output=True,
            env=environment,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        raise LimitError(f"it took over {seconds:.0f} s, far too long for its size.") from None
    return json.loads(child.stdout) if child.stdout.strip() else None


def limit_memory() -> None:
    """Caps this process's memory and turns its core dumps off, on Linux."""
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (limits.MEMORY_BYTES, limits.MEMORY_BYTES))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def text_of_pdf(path: Path) -> Iterator[bytes]:
    """Yields a PDF's text in UTF-8, a page at a time, with a line for each line. No script in it is run."""
    try:
        import pypdfium2
    except ImportError:
        raise UnreadableError("it is a PDF. Install tabularmark[pdf], or save its table as CSV.") from None
    has_text = False
    with path.open("rb") as file:
        for page in pypdfium2.PdfDocument(file):
            # PDFium writes U+FFFE for a hyphen at the end of a line.
            text = page.get_textpage().get_text_range().replace("\ufffe", "-")
            page.close()
            has_text |= bool(text.strip())
            yield text.replace("\r\n", "\n").encode(errors="replace") + b"\n"
    if not has_text:
        raise UnreadableError("it is a PDF of pictures, without text. Run OCR on it, and trace the result.")
