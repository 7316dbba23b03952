"""What the name of a hub's target says: the disease, and whether it is a weekly count."""

import re

_DISEASES = {
    "influenza": r"flu|influenza",
    "covid": r"covid|covid19|sars",
    "rsv": r"rsv",
    "influenza-like illness": r"ili",
    "acute respiratory infection": r"ari",
}
_NO_COUNT = r"prop|proportion|perc|percent|percentage|pct|rate|cum|cumulative|peak"
_DEATHS = r"deaths?|mortality"


def diseases_in(*names: str) -> set[str]:
    """The diseases that any of the names mentions."""
    return {disease for disease, words in _DISEASES.items() if any(_says(words, name) for name in names)}


def other_disease(target: str, *labels: str) -> bool:
    """Whether a hub's target and the labels of the data both name a disease, and not the same."""
    theirs = diseases_in(target)
    ours = diseases_in(*labels)
    return bool(theirs and ours and not theirs & ours)


def could_count(ours: str, theirs: str) -> bool:
    """Whether a hub's target could be our weekly count. Admissions are fitted as cases; deaths are not."""
    return not _says(_NO_COUNT, theirs) and (not theirs or _says(_DEATHS, ours) == _says(_DEATHS, theirs))


def our_names(theirs: set[str], labels: dict[str, str]) -> dict[str, str]:
    """Our target for each of a hub's that is one. `labels` has the data's name for each of ours, or ""."""
    matches = {}
    for ours, label in labels.items():
        if label in theirs - {""}:
            matches[ours] = label
        elif ours not in theirs:
            free = theirs - {*labels, *filter(None, labels.values())}
            possible = [name for name in free if could_count(ours, name) and not other_disease(name, label)]
            if len(possible) == 1:
                matches[ours] = possible[0]
    claims = list(matches.values())
    return {name: ours for ours, name in matches.items() if name != ours and claims.count(name) == 1}


def _says(words: str, name: str) -> bool:
    return any(re.fullmatch(words, word) for word in re.findall(r"[^\W_]+", name.lower()))
