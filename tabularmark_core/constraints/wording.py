"""Rules as the sentences that stand in a dataset's settings."""

import json
import re
from collections.abc import Mapping

from tabularmark_core.constraints.derived import AcrossRows, Repeated, Stepped
from tabularmark_core.constraints.formulas import Formula, Tree, names_in, parse_tree
from tabularmark_core.constraints.rules import PREVIOUS, AtMost, Band, Dependency, Sorted, spelled
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import tidy_name

Rule = Formula | Dependency | AtMost | Sorted | Band | AcrossRows | Repeated | Stepped

SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0}
_WORD = r'(?:\w+|"(?:[^"\\]|\\.)*")'
_NAME, _TERM = f"({_WORD})", rf"(previous\({_WORD}\)|{_WORD})"
_LONGEST = 4000
_STAND_IN = "\u2400 any other name"
_FORMS = (
    "`total = quantity * price`, `wait = minutes from start to end`, `limit follows from customer`, "
    "`low is at most high`, `time never falls down the rows` or `size is a band of area`"
)


def _name(word: str) -> str:
    if word.startswith("previous("):
        return PREVIOUS + _name(word.removeprefix("previous(")[:-1])
    return tidy_name(json.loads(word) if word.startswith('"') else word)


def parse_formula(target: str, words: str) -> Formula:
    if not (between := re.fullmatch(rf"({'|'.join(SECONDS_IN)}) from {_TERM} to {_TERM}( on the clock)?", words)):
        if not names_in(tree := parse_tree(words)):
            raise ValueError
        return Formula(target, tree, words)
    start, end = _name(between[2]), _name(between[3])
    if not between[4]:
        return Formula(target, ("/", ("-", end, start), SECONDS_IN[between[1]]), words)
    if between[1] != "minutes":
        raise ValueError
    difference: Tree = ("-", ("clock", end, 0.0), ("clock", start, 0.0))
    return Formula(target, difference, words, on_the_clock=True)


def _parse(text: str) -> Rule:
    if found := re.fullmatch(rf"{_NAME} ?= ?(.+?)(?: for each {_NAME})?", text):
        formula = parse_formula(_name(found[1]), found[2])
        if any(name.startswith(PREVIOUS) for name in formula.columns):
            return AcrossRows(formula, found[3] and _name(found[3]))
        if not found[3]:
            return formula
    if found := re.fullmatch(rf"{_NAME} (stands in|has a step for each) {_NAME}", text):
        return (Repeated if found[2] == "stands in" else Stepped)(_name(found[1]), _name(found[3]))
    if found := re.fullmatch(rf"{_NAME} follows from ({_NAME}(?: and {_NAME})*)", text):
        return Dependency(_name(found[1]), tuple(map(_name, re.findall(rf"{_NAME}(?: and |$)", found[2]))))
    if found := re.fullmatch(rf"{_NAME} is (at most|a band of) {_NAME}", text):
        return (AtMost if found[2] == "at most" else Band)(_name(found[1]), _name(found[3]))
    if found := re.fullmatch(rf"{_NAME} never (falls|rises) down the rows", text):
        return Sorted(_name(found[1]), rising=found[2] == "falls")
    raise ValueError


def parse_rule(text: str) -> Rule:
    try:
        return _parse(" ".join(text.split()) if len(text) < _LONGEST else "")
    except ValueError:
        raise TabularMarkError(
            f"`{text[:200]}` is not a rule. Write it like {_FORMS}, with any name of several words in double quotes."
        ) from None


def renamed_rule(text: str, renames: Mapping[str, str]) -> str:
    """A column may be called `from` or `max`. So a word is taken for a name only if the rule can have another there."""

    def replacement(word: re.Match[str]) -> str:
        if (new := renames.get(_name(word[0]))) is None:
            return word[0]
        try:
            columns = _parse(f'{text[: word.start()]}"{_STAND_IN}"{text[word.end() :]}').columns
        except (ValueError, TabularMarkError):
            return word[0]
        return spelled(new) if any(name.endswith(_STAND_IN) for name in columns) else word[0]

    return str(parse_rule(re.sub(rf"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?(?!\w)|{_WORD}", replacement, text)))
