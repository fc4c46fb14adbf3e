"""The plots of one capture: constellation, spectrum and channel response."""

import math
from typing import Any

import numpy as np

from hil.tui.text import rate
from hil.tui.widgets.plot import Plot
from hil.tui.widgets.raster import LABEL_INK, SERIES_INKS, Axis, Figure, Series
from waveforms.arrays import ComplexArray, FloatArray

_REACH = Axis(-1.55, 1.55)
# More symbols than this to a character cell only fill the clouds in.
_SYMBOLS_PER_CELL = 1.5


class ConstellationPlot(Plot):
    def show_symbols(
        self, symbols: ComplexArray, ink: int, latest: dict[str, Any], total: dict[str, Any]
    ) -> None:
        """The EVM is that of these symbols; the error rate is `total`'s."""
        self.label(latest["receiver"])
        if latest["evm_db"] is None:
            self.say("no frame found")
            return
        most = max(int(_SYMBOLS_PER_CELL * self.size.area), 512)
        shown = symbols.ravel()[:: max(symbols.size // most, 1)]
        self.label(latest["receiver"], f"BER {rate(total).plain}")
        series = Series(shown.real, shown.imag, ink, "dots")
        legend = [(f"EVM {latest['evm_db']:.1f} dB", ink)]
        self.show(Figure(_REACH, _REACH, [series], legend, square=True))


class _SteadyPlot(Plot):
    """Its scale moves only when the data leave it or shrink well inside, so it does not jitter."""

    _scale = Axis(0, 0)

    def _steady(self, low: float, high: float, step: float) -> Axis:
        now = self._scale
        if not (0 <= low - now.low < 2 * step and 0 <= now.high - high < 2 * step):
            self._scale = Axis(step * math.floor(low / step), step * (math.floor(high / step) + 1))
        return self._scale


class SpectrumPlot(_SteadyPlot):
    def show_spectrum(self, frequencies_hz: FloatArray, power_db: FloatArray) -> None:
        along, unit = _scaled(frequencies_hz)
        top = float(power_db.max())
        scale = self._steady(max(float(np.percentile(power_db, 3)), top - 60), top, 10)
        self.label("Spectrum, dBFS/bin", unit)
        trace = Series(along, power_db.clip(scale.low), 2)
        self.show(Figure(Axis(along[0], -along[0]), scale, [trace]))


class ChannelPlot(_SteadyPlot):
    def show_channels(self, frequencies_hz: FloatArray, gain_db: FloatArray) -> None:
        along, unit = _scaled(frequencies_hz)
        self.label("Channel, dB", unit)
        if np.isnan(gain_db).all():
            self.say("nothing heard")
            return
        scale = self._steady(max(float(np.nanmin(gain_db)), -50), float(np.nanmax(gain_db)), 2)
        inks = [(n + 3) % SERIES_INKS for n in range(len(gain_db))]
        traces = [Series(along, gains, ink) for gains, ink in zip(gain_db, inks, strict=True)]
        legend = [(f"━ tx{n + 1}", ink) for n, ink in enumerate(inks)]
        if len(legend) * 7 > self.size.width:
            legend = [("tx", LABEL_INK), *((str(n + 1), ink) for n, ink in enumerate(inks))]
        self.show(Figure(Axis(along[0], along[-1]), scale, traces, legend))


def _scaled(frequencies_hz: FloatArray) -> tuple[FloatArray, str]:
    reach_hz = np.abs(frequencies_hz).max()
    size, unit = (1e6, "MHz") if reach_hz >= 1e6 else (1e3, "kHz") if reach_hz >= 1e3 else (1, "Hz")
    return frequencies_hz / size, unit
