"""Findings as files and answers hold them.

They stand under `findings`, and the warnings among them once more as sentences under `warnings`. Release 0.1.0 stored
only sentences, so the code of each is found from its words.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from .codes import KINDS
from .findings import Finding, warnings_in

_MOST_STORED, _LONGEST_TEXT = 200, 2000
_CODE_BY_WORDS = {  # the first that matches
    "begin with the very same hits": "duplicate-input",
    "events may now share one": "rounded-ids",
    "too far out of the order|last rows could not be sorted": "rows-lost",
    "gapless ring stands in": "stand-in-scanner",
    "the bed moves|the gantry moves": "scanner-moves",
    "dead-time blocks are not read": "dead-time",
    "scanner needs calibrating": "uncalibrated",
    "lie in none of the scanner's crystals": "astray-hits",
    "a hardware trigger|only singles in coincidence": "trigger",
    "but those of an earlier input": "thresholds-differ",
    "its energies are not keV|the energies' unit is wrong": "wrong-energies",
    "the singles do not fit the scanner": "wrong-geometry",
    r"causes: \(1\) many triples are background": "background",
    "the data do not fit the scanner": "poor-fit",
    "the clocks of its run's files restart": "clocks-restart",
    "pairs come with a prompt photon|comes with hardly any pair": "wrong-isotope",
    "it was never closed|it was cut short": "cut-short",
}


def as_stored(findings: Iterable[Finding]) -> dict[str, Any]:
    """Return the keys `findings` and `warnings` for a file's metadata, each only if it has entries."""
    kept = list(findings)
    if len(kept) > _MOST_STORED:  # as in a campaign of many files; the first of each code comes first
        firsts = {finding.code: finding for finding in reversed(kept)}
        kept = list(dict.fromkeys([*firsts.values(), *kept]))[:_MOST_STORED]
    stored = {"findings": [finding.stored() for finding in kept], "warnings": list(warnings_in(kept))}
    return {key: entries for key, entries in stored.items() if entries}


def _of_sentence(sentence: Any, is_warning: bool) -> Finding:
    text = re.sub(r"^[^:]*/", "", str(sentence)[:_LONGEST_TEXT])  # it may begin with a file's folders
    codes = (code for words, code in _CODE_BY_WORDS.items() if re.search(words, text))
    return Finding(next(codes, "earlier-warning" if is_warning else "routine"), text)


def _of_entry(entry: Any) -> Finding:
    """A later release may know codes that this one does not."""
    if not isinstance(entry, dict):
        return _of_sentence(entry, is_warning=True)
    code, text, advice = (str(entry.get(key) or "")[:_LONGEST_TEXT] for key in ("code", "text", "advice"))
    values = entry["values"] if isinstance(entry.get("values"), dict) else {}
    flags = bool(entry.get("accepted")), bool(entry.get("inherited"))
    return Finding(code if code in KINDS else "earlier-warning", text, advice, values, *flags)


def from_entries(entries: Iterable[Any]) -> tuple[Finding, ...]:
    """Return the findings that `Finding.stored` gave these entries for."""
    return tuple(map(_of_entry, entries))


def findings_in(stored: Mapping[str, Any]) -> tuple[Finding, ...]:
    """Return the findings of a file's metadata, or of a stored account."""
    if stored.get("findings"):
        return from_entries(stored["findings"])
    warnings = stored.get("warnings") or []
    return tuple(_of_sentence(text, text in warnings) for text in stored.get("notes") or warnings)
