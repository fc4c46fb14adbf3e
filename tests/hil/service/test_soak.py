import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from benchmarks.soak import CAMPAIGN, Soak
from captures.recording import Recording
from captures.store.run import open_run
from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from tests.hil.campaign.helpers import posix_only
from tests.hil.service.audit import Audit
from tests.hil.service.helpers import impatient
from tests.instruments.libiio import needs_libiio


@posix_only
@needs_libiio
def test_a_quick_soak(tmp_path):
    with emulate(impatient(load_bench("pluto-2r2t"))) as lab:
        soak = Soak(lab, tmp_path, seed=2, captures=5)
        soak.fault_rate = 0.1
        for _ in range(3):
            soak.kill_once()
        soak.fill_disk(really=False)
        soak.finish()
    assert soak.audit.faults == []
    assert soak.counts["captures decoded"] >= soak.counts["captures reported"] > 0
    assert any(name.startswith("faults") for name in soak.counts)


def test_the_audit_notices_what_it_is_there_for(tmp_path):
    folder, audit = tmp_path / "job-0001-a", Audit(tmp_path)
    Runner(load_plan(CAMPAIGN | {"captures": 1}), folder).run()
    part, (good, _) = folder / "part-000000.h5", open_run(folder).captures()

    def found(check, *arguments):
        audit.faults.clear()
        check(*arguments)
        return " ".join(audit.faults)

    assert not found(audit.check_nothing_lost) + found(audit.judge_capture, good, "")
    elsewhere = replace(good, values=good.values | {"cfo_hz": [0, 100], "delay_samples": [0, 5]})
    assert "cfo_hz is off" in found(audit.judge_capture, elsewhere, "")
    assert "delay_samples is off" in found(audit.judge_capture, elsewhere, "")
    samples = good.samples.read()
    gap = Recording.of(np.delete(samples, slice(1500, 1540)), good.samples.sample_rate_hz)
    assert found(audit.judge_capture, replace(good, samples=gap), "")
    shutil.copy(part, part.with_name("part-000009.h5"))
    assert "it repeats capture 0" in found(audit.check_nothing_lost)
    audit.hear(SimpleNamespace(run=folder.name), {"kind": "saved", "keys": [[0, 7]]})
    assert "(0, 7)) is lost" in found(audit.check_nothing_lost)
