"""The size of the Tardos code: how many marks a plan asks for, under which law, and how much evidence they give."""

import math

import numpy as np

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.codebook.biases import (
    BiasLaw,
    RareMarks,
    nats_if_carried,
    nats_if_lacking,
    nats_of_a_cell,
    no_rare_marks,
)
from tabularmark_core.codebook.marks import MarkTable

# The key cells wanted in `trace_from` rows, under Tardos's law. Among 20 buyers, 50 are traced 93 times in 100, and 70
# all but always. The rest is for slices that happen to hold fewer. More would only cost buyers changed cells.
CELLS_IN_A_LEAK = 80
# A lower bias would change still fewer cells, but the vault grows by a quarter with this one already.
_RARE_CELL_BIAS = 0.15
_DAYS_OF_A_FEED = 30  # a feed's law is that of a table of so many days like its first
SMALL_CODEBOOK = 400  # about the fewest with which a whole copy is still traced after noise
# The most of a column's cells that a copy has changed. A changed category is a whole step from the truth, so few are.
_MOST_CHANGED_CATEGORIES = 1 / 40
_MOST_CHANGED_NUMBERS = 1 / 4
_MOST_KEY_CELLS = 0.95  # of a column. The others show how a suspect's values were disturbed
# A threshold that rose would put marks into rows that buyers already have, where comparing releases shows them.
# So the last one stands while the one that is needed is within this factor of it.
_STEADY = 1.15
_USUAL_LAW = BiasLaw(5, no_rare_marks())  # with which CELLS_IN_A_LEAK was measured
_BAD_LUCK = 2.5  # standard deviations by which a leak's evidence may fall short, as it does in under 1% of leaks
_TESTS_FOR_A_BUYER = 14  # seven decoders, twice once there are several releases
_FEWEST_BUYERS = 10  # that estimates allow for, however few there are
_ODDS_TO_ACCUSE = 1e6  # against chance, after the correction for all tests


def wanted_cells(colluders: int) -> int:
    """Returns the key cells under Tardos's law that a table needs against so many colluders: 4,400 for five.

    The evidence that one cell gives against c colluders falls with the square of c.
    """
    return max(880 * colluders, 176 * colluders**2)


def floor_cells(law: BiasLaw, markable_cells: int) -> int:
    """Returns the fewest key cells that a codebook should have, whatever its density.

    A copy changes at most a twentieth of the markable cells, or up to 20% where that is needed to reach SMALL_CODEBOOK.
    """
    most = max(markable_cells // 10, min(SMALL_CODEBOOK, markable_cells * 2 // 5))
    return round(min(wanted_cells(law.colluders) / max(law.tardos_share, 1e-9), most / (2 * law.mean)))


def most_share(law: BiasLaw, categorical: bool) -> float:
    """Returns the largest share of a column's cells that may become key cells: half of a number's, by Tardos's law."""
    changed = _MOST_CHANGED_CATEGORIES if categorical else _MOST_CHANGED_NUMBERS
    return min(changed / law.mean, _MOST_KEY_CELLS)


def steadied(needed: float, last: float) -> float:
    """Returns the last release's threshold if it is near the one that is needed, and else the needed one."""
    return last if last / _STEADY <= needed <= last * _STEADY else needed


def density(trace_from: int, law: BiasLaw) -> float:
    """Returns the key cells needed for each row: 0.08 to trace 1,000 rows, against up to five colluders.

    A rare mark tells less, as do the more extreme biases against more colluders. Then more cells are needed.
    """
    return CELLS_IN_A_LEAK * max(_USUAL_LAW.mean_of(nats_of_a_cell) / law.mean_of(nats_of_a_cell), 1) / trace_from


def tardos_law(colluders: int) -> BiasLaw:
    return BiasLaw(colluders, no_rare_marks())


def rows_to_size_for(rows: int, is_feed: bool) -> int:
    """Returns the rows of the table whose law a source gets."""
    return rows * _DAYS_OF_A_FEED if is_feed else rows


def cheapest_rare_cells(trace_from: int, colluders: int, rows: int, markable_cells: int) -> RareMarks:
    """Returns the rare marks with which a table meets both of its demands with the fewest changed cells.

    Colluders get the cells under Tardos's law that they need, and rare ones make up what `trace_from` still lacks.
    For 1,000 of 330,000 rows that is 4,400 and 27,600, so a copy changes 6,300 cells and not 13,200.
    """
    law = tardos_law(colluders)
    tardos_cells = floor_cells(law, markable_cells)
    lacking_nats = (density(trace_from, law) * rows - tardos_cells) * law.mean_of(nats_of_a_cell)
    rare_cells = min(lacking_nats / float(nats_of_a_cell(np.array(_RARE_CELL_BIAS))), markable_cells - tardos_cells)
    if rare_cells <= 0:
        return no_rare_marks()
    return RareMarks(share=rare_cells / (rare_cells + tardos_cells), bias=_RARE_CELL_BIAS)


def kept_or_lowered(last: RareMarks, needed: RareMarks) -> RareMarks:
    """Returns the rare marks of a dataset whose plan has changed.

    Their share never rises, since buyers would see marks go. It falls where colluders now need more of the others.
    """
    tardos_share = max(steadied(1 - needed["share"], 1 - last["share"]), 1 - last["share"])
    return last if tardos_share == 1 - last["share"] else RareMarks(share=1 - tardos_share, bias=last["bias"])


def nats_to_accuse(tests: int) -> float:
    return math.log(tests * _ODDS_TO_ACCUSE)


def marks_to_trace(mean: float, mean_square: float, tests: int) -> float:
    """Estimates how many marks name their buyer 99 times in 100, from the nats that one gives on average.

    It solves `marks * mean - _BAD_LUCK * deviation = needed` for the marks, whose number is itself random. With 140
    tests, accusing takes 18.8 nats, and so 44 key cells of the bias 0.5.
    """
    needed = nats_to_accuse(tests)
    shortfall = _BAD_LUCK * math.sqrt(mean_square)
    return ((shortfall + math.sqrt(shortfall**2 + 4 * mean * needed)) / (2 * mean)) ** 2


def _two_digits(rows: float) -> int:
    return int(float(f"{rows:.2g}"))


def rows_to_trace(biases: Floats, rows: int, tests: int) -> int:
    """Estimates the verbatim rows that name their buyer, if `rows` rows hold key cells with these biases.

    If 44 cells are needed, and 10,000 rows hold 800, the answer is 550.
    """
    cells = marks_to_trace(nats_of_a_cell(biases).mean(), nats_of_a_cell(biases, 2).mean(), tests)
    return _two_digits(cells / len(biases) * rows)


def tests_among(buyers: int) -> int:
    """Returns the number of tests that an estimate should allow for, in a trace among this many buyers."""
    return _TESTS_FOR_A_BUYER * max(buyers, _FEWEST_BUYERS)


def rows_to_name_a_buyer(marks: MarkTable, rows: int, tests: int) -> int:
    """Estimates the verbatim rows that name their buyer, if `rows` rows hold these marks.

    A mark counts once, in however many rows it stands. In a small leak a row mark tells only when its row is there.
    """
    cells = marks.cells
    row_marks = marks.row_marks
    cell_biases = cells.biases
    spans: Ints = np.ones(len(cells), np.int64)  # the rows that show each mark
    if cells.mark_numbers is not None:
        _, first, spans = np.unique(cells.mark_numbers[cells.leads], return_index=True, return_counts=True)
        cell_biases = cells.biases[cells.leads][first]

    def nats(power: int) -> Floats:
        of_rows = np.where(
            row_marks.is_planted, nats_if_carried(row_marks.biases, power), nats_if_lacking(row_marks.biases, power)
        )
        return np.append(nats_of_a_cell(cell_biases, power), of_rows)

    needed = marks_to_trace(nats(1).mean(), nats(2).mean(), tests)
    share = needed / (len(cell_biases) + len(row_marks))
    if cells.mark_numbers is not None and share < 1:
        # A share s of the rows shows a mark that stands in n of them with the chance 1 - (1 - s)^n.
        shares = np.geomspace(1 / rows, 1, 200)
        sizes, counts = np.unique(spans, return_counts=True)
        marks_shown = (1 - (1 - shares[:, None]) ** sizes) @ counts + shares * len(row_marks)
        share = float(np.interp(needed, marks_shown, shares))
    return _two_digits(share * rows)


def marks_to_name_a_buyer(biases: Floats, buyers: int) -> int:
    """Estimates how many marks with biases like these a whole copy needs. There, row marks tell as much as cells do."""
    return rows_to_trace(biases, len(biases), tests_among(buyers))
