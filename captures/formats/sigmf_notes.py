"""What people wrote about a SigMF recording, kept from its import through to its export.

A capture holds its share in its metadata, under `NOTES_KEY`: `global` fields, `annotations`, and
`captures` segments, with SigMF's own keys and with positions that count from its first sample.
"""

import re
from collections.abc import Iterable
from typing import Any

NOTES_KEY = "sigmf"
START = "core:sample_start"

Mark = dict[str, Any]
"""A capture segment or an annotation, with SigMF's keys."""

# The other core fields describe the file, not the signal, and an export has its own.
_LASTING = {
    *("core:author", "core:description", "core:license", "core:hw", "core:geolocation"),
    *("core:extensions", "core:data_doi"),
}
_OUR_COMMENT = re.compile(r"point -?\d+, capture -?\d+")


def notes_of(metadata: dict[str, Any], *, is_export: bool) -> dict[str, Any]:
    """Of a whole file. What an export of ours added by itself is left out."""
    overall = metadata["global"]
    kept = {
        key: value
        for key, value in overall.items()
        if key in _LASTING or not key.startswith(("core:", "hil:"))
    }
    extensions = kept.pop("core:extensions", None)
    extensions = extensions if isinstance(extensions, list) else []
    if others := [e for e in extensions if isinstance(e, dict) and e.get("name") != "hil"]:
        kept["core:extensions"] = others
    annotations = [m for m in metadata.get("annotations", ()) if not (is_export and _is_ours(m))]
    segments = [
        {key: value for key, value in mark.items() if key != "core:header_bytes"}
        for mark in (() if is_export else metadata.get("captures", ()))
    ]
    offset = overall.get("core:offset", 0)
    notes = {
        "global": kept,
        "annotations": shifted(annotations, -offset),
        "captures": shifted(segments, -offset),
    }
    return {key: value for key, value in notes.items() if value}


def share_of(notes: dict[str, Any], earlier: dict[str, Any], span: range) -> dict[str, Any]:
    """The notes of one capture in an export, which may have been annotated since it was written.

    `earlier` are those that the export's description of the run gives for it.
    """
    inside = [mark for mark in notes.get("annotations", ()) if mark[START] in span]
    share = {
        "global": earlier.get("global", {}) | notes.get("global", {}),
        "annotations": shifted(inside, -span.start),
        "captures": earlier.get("captures"),
    }
    return {key: value for key, value in share.items() if value}


def shifted(marks: Iterable[Mark], samples: int) -> list[Mark]:
    return [mark | {START: max(mark.get(START, 0) + samples, 0)} for mark in marks]


def agreed_fields(notes: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """The global fields for a file of several captures: those on which none disagree."""
    fields: dict[str, Any] = {}
    disputed = set()
    for each in notes:
        for key, value in each.get("global", {}).items():
            if fields.setdefault(key, value) != value:
                disputed.add(key)
    return {key: value for key, value in fields.items() if key not in disputed}


def frame_mark(start: int, length: int, point: int, index: int) -> Mark:
    comment = f"point {point}, capture {index}"
    return {
        START: start,
        "core:sample_count": length,
        "core:label": "frame",
        "core:comment": comment,
    }


def _is_ours(mark: Mark) -> bool:
    comment = str(mark.get("core:comment"))
    return mark.get("core:label") == "frame" and _OUR_COMMENT.fullmatch(comment) is not None
