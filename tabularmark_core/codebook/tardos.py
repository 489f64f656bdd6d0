"""The Tardos code: each mark's bias, how many marks a plan asks for, and how much evidence they give.

A mark's bias is its secret chance of being in any one copy. Colluders cannot see the marks on which all their copies
agree, and those give them away.
"""

import math

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Floats, Ints
from tabularmark_core.codebook.marks import MarkTable

# The key cells wanted in `trace_from` rows. Among 20 buyers, 50 are traced 93 times in 100, and 70 all but always.
# The rest is for slices that happen to hold fewer. More would only cost buyers changed cells.
CELLS_IN_A_LEAK = 80
# In a small leak a row mark tells only when its row is there, so it takes this many to tell what a key cell does.
ROW_MARKS_FOR_A_CELL = 2
SMALL_CODEBOOK = 400  # about the fewest with which a whole copy is still traced after noise
# The most of a column's cells that become key cells. A changed category is a whole step from the truth, so few are.
# The other half of a numeric column is needed to learn how a suspect's values were disturbed.
CATEGORY_SHARE = 1 / 20
NUMBER_SHARE = 1 / 2
# A threshold that rose would put marks into rows that buyers already have, where comparing releases shows them.
# So the last one stands while the one that is needed is within this factor of it.
_STEADY = 1.15
_USUAL_CUTOFF = 0.07  # that of five colluders, with which CELLS_IN_A_LEAK was measured
_BAD_LUCK = 2.5  # standard deviations by which a leak's evidence may fall short, as it does in under 1% of leaks
_TESTS_FOR_A_BUYER = 14  # seven decoders, twice once there are several releases
_FEWEST_BUYERS = 10  # that estimates allow for, however few there are
_ODDS_TO_ACCUSE = 1e6  # against chance, after the correction for all tests


def wanted_cells(colluders: int) -> int:
    """Returns the key cells that a table needs against this many colluders: 4,400 for five.

    The evidence that one cell gives against c colluders falls with the square of c.
    """
    return max(880 * colluders, 176 * colluders**2)


def floor_cells(colluders: int, markable_cells: int) -> int:
    """Returns the fewest key cells that a codebook should have, whatever its density.

    They take at most a tenth of the markable cells, or up to 40% where that is needed to reach SMALL_CODEBOOK.
    """
    most = max(markable_cells // 10, min(SMALL_CODEBOOK, markable_cells * 2 // 5))
    return min(wanted_cells(colluders), most)


def steadied(needed: float, last: float) -> float:
    """Returns the last release's threshold if it is near the one that is needed, and else the needed one."""
    return last if last / _STEADY <= needed <= last * _STEADY else needed


def cutoff(colluders: int) -> float:
    """Returns how far biases stay from 0 and 1."""
    return min(0.15, 0.35 / colluders)


def arcsine(uniform: Floats, cutoff: float) -> Floats:
    """Turns uniform numbers in [0, 1] into biases under Tardos's arcsine law, on [cutoff, 1 - cutoff]."""
    edge = np.arcsin(np.sqrt(cutoff))
    return np.asarray(np.sin(edge + uniform * (np.pi / 2 - 2 * edge)) ** 2)


def biases(key: bytes, ids: Blocks, colluders: int) -> Floats:
    """Returns the secret bias of each mark, which follows from its id and the key."""
    return arcsine(keyed.uniform(keyed.derive(key, "bias"), ids), cutoff(colluders))


def _evidence(biases: Floats, power: int = 1) -> float:
    """Returns the mean of the nats that a verbatim key cell gives against its copy's buyer, or of their `power`.

    A cell with the bias q gives -log q if it is marked, and -log(1 - q) if not. At q = 0.5 that is 0.69 either way.
    """
    return float(np.mean(biases * (-np.log(biases)) ** power + (1 - biases) * (-np.log1p(-biases)) ** power))


def density(trace_from: int, colluders: int) -> float:
    """Returns the key cells needed for each row: 0.08 to trace 1,000 rows, against up to five colluders.

    Against more colluders biases are more extreme, so each cell tells less and more are needed.
    """
    levels = np.linspace(0, 1, 101)
    weaker = _evidence(arcsine(levels, _USUAL_CUTOFF)) / _evidence(arcsine(levels, cutoff(colluders)))
    return CELLS_IN_A_LEAK * max(weaker, 1) / trace_from


def rows_to_trace(biases: Floats, rows: int, tests: int, spans: Ints | None = None) -> int:
    """Estimates the verbatim rows that name their buyer 99 times in 100, if `rows` rows hold marks with these biases.

    It solves `cells * mean - _BAD_LUCK * deviation = nats` for the cells, whose number is itself random, and rounds to
    two digits. With all biases 0.5 and 140 tests, accusing takes 18.8 nats and so 44 cells. If 10,000 rows hold 800
    such cells, the answer is 540 rows.

    `spans` gives the number of rows that show each mark, where that may be more than one.
    """
    nats = math.log(tests * _ODDS_TO_ACCUSE)
    mean = _evidence(biases)
    shortfall = _BAD_LUCK * math.sqrt(_evidence(biases, 2))
    cells = ((shortfall + math.sqrt(shortfall**2 + 4 * mean * nats)) / (2 * mean)) ** 2
    share = cells / len(biases)
    if spans is not None and share < 1:
        # A share s of the rows shows a mark that stands in n of them with the chance 1 - (1 - s)^n.
        shares = np.geomspace(1 / rows, 1, 200)
        sizes, counts = np.unique(spans, return_counts=True)
        marks_shown = (1 - (1 - shares[:, None]) ** sizes) @ counts
        share = float(np.interp(cells, marks_shown, shares))
    return int(float(f"{share * rows:.2g}"))


def tests_among(buyers: int) -> int:
    """Returns the number of tests that an estimate should allow for, in a trace among this many buyers."""
    return _TESTS_FOR_A_BUYER * max(buyers, _FEWEST_BUYERS)


def rows_to_name_a_buyer(marks: MarkTable, rows: int, tests: int) -> int:
    """Estimates the verbatim rows that name their buyer, if `rows` rows hold these marks.

    A mark counts once, in however many rows it stands.
    """
    cells = marks.cells
    row_biases = marks.row_marks.biases[::ROW_MARKS_FOR_A_CELL]
    if cells.mark_numbers is None:
        return rows_to_trace(np.append(cells.biases, row_biases), rows, tests)
    _, first, spans = np.unique(cells.mark_numbers[cells.leads], return_index=True, return_counts=True)
    spans = np.append(spans, np.ones(len(row_biases), np.int64))
    return rows_to_trace(np.append(cells.biases[cells.leads][first], row_biases), rows, tests, spans)


def marks_to_name_a_buyer(biases: Floats, buyers: int) -> int:
    """Estimates how many marks with biases like these a whole copy needs. There, row marks tell as much as cells do."""
    return rows_to_trace(biases, len(biases), tests_among(buyers))
