import base64
import csv
import io
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import hil
from captures.formats.options import ReadOptions
from captures.recording import Recording
from captures.store.run import open_run
from captures.store.writer import write_run
from hil.analysis import plotting
from hil.inputs.files import load_waveform
from hil.report import antennas, capture_stats, rates, scopes, source
from hil.report.charts import arrange
from hil.report.facts import Facts
from hil.report.request import Request
from hil.report.simulated_reference import add_simulated_reference
from hil.studies.theory import bit_error_rate
from tests.hil.own_frames import LINKS, signal_file, streams_file
from tests.hil.radio import noise
from waveforms.constellations import CONSTELLATIONS
from waveforms.frames import build_frame

SHORT = {"scheme": "sfbc-ofdm", "data_symbols": 4, "training_symbols": 8}
AWKWARD = "_$x^{$ <script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def embedded(self, media_type):
        wanted = (link for link in self.links if link.startswith(f"data:{media_type}"))
        return [base64.b64decode(link.partition(",")[2]) for link in wanted]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "<b>=1+1"
    sweep = {"cfo_hz": [[0, 300]], "snr_db": [3, 6, 25]}
    return hil.run(waveform=SHORT, sweep=sweep, captures=3, frames=4, out=out).path


@pytest.fixture(scope="module")
def spoilt(run):
    """As from real instruments, unfinished, and with a flagged capture that lost its frames."""
    stored = open_run(run)
    captures = list(stored.captures())
    noise = np.random.default_rng(1).normal(0, 1e-3, (len(captures[3].samples), 2))
    captures[3] = replace(captures[3], samples=Recording.of(noise, 1e6), flags=("overflow",))
    bench = stored.header.bench | {"simulated": False, "description": "<i>ours"}
    write_run(run.with_name(AWKWARD), replace(stored.header, bench=bench), captures[:-1])
    return run.with_name(AWKWARD)


def read(path, **request):
    return source.read_source(path, path.name, Request(**request))


def test_a_page_stands_alone_and_keeps_names_as_text(run, spoilt, cli, tmp_path):
    out, table = tmp_path / "new" / "r.html", tmp_path / "r.csv"
    assert cli("report", run, spoilt, "--out", out, "--csv", table, "--json").json["warnings"] == [
        f"{AWKWARD}: the run is not complete: 8 of 9 captures"
    ]
    page = Page(out)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not page.tags & {"script", "i", "link"}
    assert "<b>=1+1" not in out.read_text("utf-8")
    assert str(run.parent) not in page.text
    for words in (
        *(f"<b>=1+1 and {AWKWARD}", "Simulated bench", "Hardware bench", "<i>ours"),
        *("4 frames missed", "1 capture flagged", "the receiver lost samples", "not complete"),
    ):
        assert words in page.text
    figures = page.embedded("image/svg+xml")
    assert len(figures) == 9
    labels = "".join(ElementTree.fromstring(figures[0]).itertext())
    assert "<b>=1+1 (simulated)" in labels and AWKWARD in labels

    assert page.embedded("text/csv") == [table.read_bytes()]
    rows = list(csv.DictReader(io.StringIO(table.read_text())))
    assert [int(row["bit_errors"]) for row in rows[:3]] == [
        r["bit_errors"] for r in hil.replay(run)
    ]


def test_the_marks_are_the_rates_their_bounds_and_the_misses(spoilt):
    sources = [read(spoilt)]
    low, missed, clean = sources[0].rows
    with plotting.house_style():
        (axes,) = rates.rates_figure(*arrange(sources), sources, {"joint": ("k", "o")}).axes
    curve, rings, bounds = (line.get_xydata() for line in axes.lines[:3])
    assert missed["ber_with_missed"] > 1 / 6 > missed["ber"]
    np.testing.assert_equal(curve, [[3, low["ber"]], [6, missed["ber_with_missed"]], [25, np.nan]])
    assert rings.tolist() == [[6, missed["ber_with_missed"]]]
    assert bounds.tolist() == [[25, clean["ber_ci95"][1]]]
    assert [bar[:, 1].tolist() for bar in axes.collections[0].get_segments()] == [
        low["ber_ci95"],
        missed["ber_with_missed_ci95"],
    ]
    assert axes.get_ylim()[0] < clean["ber_ci95"][1]


def test_the_simulation_meets_the_measurement_and_theory(run):
    measured = read(run)
    add_simulated_reference(measured, measured.points)
    point = measured.points["cfo_hz = [0, 300], snr_db = 3"]
    reference = point.simulated["joint"]
    assert reference["ber"] == pytest.approx(point.measured["ber"], rel=0.3)
    assert reference["cfo_hz"] == pytest.approx([0, 300], abs=40)
    ideal = bit_error_rate(CONSTELLATIONS["qpsk"], 3 + 10 * np.log10(64 / 48))
    assert 0.6 * ideal < reference["ber"] < 1.5 * ideal


def test_the_simulation_has_the_runs_antennas_and_leaves_out_streams_on_a_cable(tmp_path):
    sweep = {"snr_db": 0, "scheme": ["sfbc-ofdm", "multiplexed-ofdm"]}
    keys = {"waveform": SHORT, "sweep": sweep, "antennas": 2, "captures": 2, "frames": 6}
    measured = read(hil.run(out=tmp_path / "run", **keys).path)
    add_simulated_reference(measured, measured.points)
    coded, streams = measured.points.values()
    assert coded.simulated["joint"]["antennas"] == 2
    assert coded.simulated["joint"]["ber"] == pytest.approx(coded.measured["ber"], rel=0.35)
    assert not streams.simulated and "the path's own phases" in measured.simulation_note


def test_a_recording_needs_its_waveform_and_gives_plots(run, cli, tmp_path):
    np.save(path := tmp_path / "heard.npy", list(hil.open_run(run).captures())[-1].samples)
    cli("report", path, "--out", tmp_path / "r.html").assert_refused("--waveform")
    hil.write_report(path, tmp_path / "r.html", waveform=SHORT, title="T", plots=tmp_path / "p")
    text = Page(tmp_path / "r.html").text
    assert "Imported recording" in text and "4 frames decoded" in text
    assert {file.name: file.read_bytes()[1:4] for file in (tmp_path / "p").iterdir()} == {
        f"{name}.{kind}": kind.upper().encode()
        for name in ("ber", "run1-constellations", "run1-spectra", "run1-channels")
        for kind in ("pdf", "png")
    }


def test_a_recording_without_frames_says_why(tmp_path):
    np.save(tmp_path / "zeros.npy", np.zeros(5000, complex))
    hil.write_report(tmp_path / "zeros.npy", tmp_path / "r.html", waveform=SHORT)
    text = Page(tmp_path / "r.html").text
    assert "No frame was found" in text and "could not be measured" in text


def test_a_big_run_is_sampled_and_says_so(run, monkeypatch):
    monkeypatch.setattr(source, "MAX_SAMPLES", 1000)
    monkeypatch.setattr(capture_stats, "_MAX_ERRORS_KEPT", 3)
    sampled = read(run)
    assert [row["captures"] for row in sampled.rows] == [1, 1, 1]
    assert "--all-captures" in Facts(sampled).cautions[0]
    assert list(sampled.capture_stats.offset_errors_hz) == [0, 4, 8]
    whole = read(run, all_captures=True)
    assert whole.rows == hil.replay(run).as_json()["results"]
    assert not whole.warnings


def test_a_damaged_part_is_named(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    (copy / "part-000099.h5").write_bytes(b"damaged")
    assert "part-000099.h5" in Facts(read(copy)).cautions[0]


def test_each_swept_key_gets_a_chart_of_few_panels(run):
    def charts(points):
        made = read(run)
        first = next(iter(made.points.values()))
        made.points = {
            str(values): replace(first, capture=replace(first.capture, values=values))
            for values in points
        }
        return [(c.abscissa.key, len(c.panels), c.n_panels, c.fixed) for c in arrange([made])]

    grid = [{"a": a, "b": b, "c": 1} for a in range(20) for b in "xy"]
    assert charts(grid) == [("a", 2, 2, "c = 1"), ("b", 9, 20, "c = 1")]
    assert charts([{"a": a, "b": -a} for a in range(4)]) == [("a", 1, 1, ""), ("b", 1, 1, "")]
    assert charts([*grid, {"a": 3}])[0] == ("a", 2, 2, "")
    assert charts([{"c": 1}]) == [("", 1, 1, "c = 1")]


def test_bad_requests_are_refused_at_once(run, cli, tmp_path):
    out = tmp_path / "r.html"
    cli("report", run, "--out", run / "part-000000.h5").assert_refused("must end in .html")
    cli("report", run, run, "--out", out).assert_refused("named twice")
    cli("report", *[run] * 7, "--out", out).assert_refused("1 to 6 runs")
    cli("report", tmp_path / "absent", "--out", out).assert_refused("absent")
    cli("report", tmp_path, "--out", out).assert_refused("holds no captures")
    cli("report", run, "--out", out, "--receiver", "jiont").assert_refused("did you mean 'joint'")
    assert not out.exists()


def test_each_antenna_has_its_spectrum_level_and_channels(tmp_path):
    waveform = load_waveform(streams_file(tmp_path))
    sent = np.tile(build_frame(waveform).samples, 4)
    gains = np.array([[1, 0.1], [0.25, 0.5j], [0.05, 0.05]])
    heard = gains @ sent + 1e-3 * noise(np.random.default_rng(1), (3, sent.shape[1]))
    np.save(path := tmp_path / "heard.npy", heard)
    views = scopes.take_views(read(path, waveform=waveform, options=ReadOptions(channel="all")))
    drawn_db = [
        [line.get_ydata().mean() for line in axes.lines]
        for axes in antennas.channels_figure(views).axes
    ]
    np.testing.assert_allclose(drawn_db, 20 * np.log10(np.abs(gains.T)), atol=0.3)
    (spectra,) = antennas.spectra_figure(views).axes
    power_db = [10 * np.log10(np.sum(10 ** (line.get_ydata() / 10))) for line in spectra.lines]
    np.testing.assert_allclose(power_db, 10 * np.log10(heard.var(axis=1)), atol=0.5)
    ((_, levels),) = antennas.levels(views)
    signal_db = 10 * np.log10(waveform.rms**2 * np.sum(np.abs(gains) ** 2, axis=1))
    np.testing.assert_allclose(np.array(levels["Signal (dB)"], float), signal_db, atol=0.7)
    np.testing.assert_allclose(np.array(levels["Noise (dB)"], float), -60, atol=1)

    hil.write_report(path, tmp_path / "r.html", waveform=streams_file(tmp_path), channel="all")
    text = Page(tmp_path / "r.html").text
    for words in ("on 3 antennas", "with 2 pilots", "the user's training", "rx3", "own phases"):
        assert words in text
    assert "Pale bands" not in text


def test_a_signal_gets_its_evm_and_links_in_place_of_error_rates(run, tmp_path):
    sweep = LINKS | {"snr_db": [10, 20]}
    keys = {"waveform": signal_file(tmp_path), "sweep": sweep, "captures": 1, "frames": 3}
    signal = hil.run(**keys, out=tmp_path / "signal").path
    sources = [read(signal)]
    (axes,) = rates.rates_figure(*arrange(sources), sources, rates.receiver_styles(sources)).axes
    for line in axes.lines[:2]:
        np.testing.assert_allclose(line.get_xydata(), [[10, -10], [20, -20]], atol=1)

    hil.write_report(signal, tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert "Residual EVM" in text and f"tx2 {sources[0].rows[0]['cfo_hz'][1]:.1f}" in text
    assert not any(words in text for words in ("BER", "Error rates", "Constellations", "No frame"))
    hil.write_report([signal, run], tmp_path / "both.html", simulation=False)
    text = Page(tmp_path / "both.html").text
    assert "Residual EVM" in text and "Error rates" in text
