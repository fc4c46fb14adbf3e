"""Hold a service's runs to what it reported, and judge each capture by decoding it.

The bench's own meter and flags play no part in the verdict.
"""

import hashlib
from collections import Counter, defaultdict

from captures.store.run import is_run, open_run
from hil.analysis.replay import replay_captures

# The bench's default tolerances, and a quarter more for the error of the receiver's estimate.
LIMITS = {"cfo_hz": 1.25 * 47, "delay_samples": 1.25, "snr_db": 2.0, "ber": 1e-3}


class Audit:
    def __init__(self, runs):
        self.faults, self.worst = [], dict.fromkeys(LIMITS, 0.0)
        self.reported = defaultdict(set)  # by run
        self._runs, self._counted, self._digests = runs, Counter(), {}

    def require(self, condition, fault):
        if not condition:
            self.faults.append(fault)

    def hear(self, job, line):
        if line["kind"] == "saved":
            self.reported[job.run].update(map(tuple, line["keys"]))
        saved = line.get("job", line).get("saved", 0)
        self._counted[job.run] = max(self._counted[job.run], saved)

    def check_nothing_lost(self):
        """Call it before each restart, which would quietly take a lost capture again."""
        found = {}
        for folder in filter(is_run, self._runs.glob("job-*")):
            run = open_run(folder)
            for capture in run.captures(verify=True):
                place = folder.name, capture.key
                found[place] = hashlib.sha256(capture.samples.stored().tobytes()).digest()
            # These name a capture that is stored twice, of which a reader sees only one.
            self.require(not run.warnings(), f"passed over: {run.warnings()}")
        self.require(len(set(found.values())) == len(found), "two captures hold the same samples")
        reported = {(run, key) for run, keys in self.reported.items() for key in keys}
        for place in reported | set(self._digests):
            self.require(place in found, f"{place} is lost")
            same = self._digests.get(place, found.get(place)) == found.get(place)
            self.require(same, f"{place} has changed")
        on_disk = Counter(run for run, _ in found)
        self.require(on_disk >= self._counted, f"counted as saved: {self._counted - on_disk}")
        self._digests = found

    def judge(self, job):
        """Decode each capture of a complete job by itself. Returns how many there are."""
        captures = list(open_run(self._runs / job.run).captures())
        self.require(len(captures) == job.captures, f"{job.run} has {len(captures)} captures")
        for capture in captures:
            self.judge_capture(capture, f"{job.run} {capture.key}")
        return len(captures)

    def judge_capture(self, capture, name):
        (row,), wanted = replay_captures([capture], ["joint"]).rows, capture.values
        if row["frames"] != capture.frames:
            self.faults.append(f"{name}: {row['frames']} of {capture.frames} frames were found")
            return
        errors = {
            key: _apart(row[key]) - _apart(wanted[key]) for key in ("cfo_hz", "delay_samples")
        }
        errors |= {"snr_db": row["snr_db"] - wanted["snr_db"], "ber": row["ber"]}
        for key, error in errors.items():
            self.worst[key] = max(self.worst[key], round(abs(error), 5))
            self.require(abs(error) <= LIMITS[key], f"{name}: {key} is off by {error:.3g}")


def _apart(values):
    return values[1] - values[0]
