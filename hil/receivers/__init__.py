"""Blind receivers: find frames, estimate each link, detect the symbols and score them.

    samples -> acquire -> Estimate -> decode (track, detect) -> symbols -> score

Nothing before `score` sees the payload. Offsets are in cycles per sample inside this package, and
time is in samples from the start of a frame's window.
"""
