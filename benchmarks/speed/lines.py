"""Lines of the tables of measurements."""

from typing import NamedTuple

MISSED = "MISSED"


class Line(NamedTuple):
    """One measurement as it is printed. The fields' names are the table's header."""

    work: str
    measured: str
    baseline: str = ""
    ratio: str = ""
    target: str = ""
    result: str = "stated"  # where there is no target to meet


class NotRunError(Exception):
    """A part lacks something that it needs, such as a database. Its recorded figures stay as they are."""

    def __init__(self, work: str, needs: str, target: str) -> None:
        super().__init__(f"{work} needs {needs}")
        self.line = Line(work, f"needs {needs}", target=target, result="not run")


def verdict(is_met: bool) -> str:
    return "met" if is_met else MISSED


def at_most(work: str, seconds: float, baseline: float, baseline_name: str, target: float) -> Line:
    """Returns the line for a time that may be at most `target` times its baseline's."""
    ratio = seconds / baseline
    return Line(
        work,
        measured=f"{seconds:.2f} s",
        baseline=f"{baseline:.2f} s, {baseline_name}",
        ratio=f"{ratio:.3g}x",
        target=f"at most {target:g}x",
        result=verdict(0 < ratio <= target),  # noise can make a difference of two times negative
    )


def memory(work: str, peak_bytes: int, target_gb: int = 2) -> Line:
    """Returns the line for a peak of memory that must stay under the target."""
    peak_gb = peak_bytes / 1e9
    return Line(work, f"{peak_gb:.2f} GB", target=f"under {target_gb} GB", result=verdict(peak_gb < target_gb))
