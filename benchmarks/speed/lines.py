"""Lines of the table of measurements."""

Line = tuple[str, str, str, str, str, str]  # the work, measured, baseline, ratio, target and result


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def at_most(work: str, seconds: float, baseline: float, what: str, target: float) -> Line:
    figures = f"{seconds:.2f} s", f"{baseline:.2f} s, {what}", f"{seconds / baseline:.3g}x"
    return work, *figures, f"at most {target:g}x", verdict(0 < seconds / baseline <= target)


def memory(work: str, peak_bytes: int, target: int = 2) -> Line:
    peak = peak_bytes / 1e9
    return work, f"{peak:.2f} GB", "", "", f"under {target} GB", verdict(peak < target)


def stated(work: str, measured: str) -> Line:
    return work, measured, "", "", "", "stated"
