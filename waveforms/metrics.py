"""What a frame costs and tolerates."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray
from waveforms.coding.crc import CRC_BITS
from waveforms.frames import Frame, modulate
from waveforms.layout import Layout
from waveforms.units import format_hz


@dataclass(frozen=True)
class CodingMetrics:
    """What becomes of a coded frame's `raw_bits`. The other four counts add up to them."""

    name: str
    raw_bits: int
    payload_bits: int
    crc_bits: int
    parity_bits: int  # with a convolutional code's tail
    padding_bits: int
    block_bits: tuple[int, ...]  # the lengths of the code's blocks, each length once
    blocks: tuple[int, ...]  # how many there are of each

    def __str__(self) -> str:
        blocks = (f"{n} x {size}" for n, size in zip(self.blocks, self.block_bits, strict=True))
        return (
            f"{self.name}, {' + '.join(blocks)} of {self.raw_bits} bits: {self.payload_bits} "
            f"payload, {self.crc_bits} CRC, {self.parity_bits} parity, {self.padding_bits} padding"
        )


@dataclass(frozen=True)
class SpreadingMetrics:
    """The data's PAPR, between the samples too, and that of the same symbols without spreading."""

    data_papr_db: float
    unspread_papr_db: float

    def __str__(self) -> str:
        return f"data PAPR {self.data_papr_db:.1f} dB, against {self.unspread_papr_db:.1f} without"


@dataclass(frozen=True)
class FrameMetrics:
    period_samples: int
    period_s: float
    bits_per_frame: int  # of the payload
    bit_rate_bps: float
    code_rate: float  # of the space-time code
    occupied_bandwidth_hz: float  # holds 99 % of the power
    papr_db: float  # of the worst transmitter, against its mean while it sends
    peak_dbfs: float
    delay_spread_samples: int
    long_cp_delay_spread_samples: int | None
    coding: CodingMetrics | None
    spreading: SpreadingMetrics | None

    def describe(self) -> dict[str, str]:
        """The same in words, by heading."""
        spread = f"{self.delay_spread_samples} samples"
        if self.long_cp_delay_spread_samples not in (None, self.delay_spread_samples):
            spread += f"; {self.long_cp_delay_spread_samples} with every offset cancelled"
        # Only independent streams carry more than one symbol in each use of the channel.
        code = ("{:g} streams" if self.code_rate > 1 else "code rate {:g}").format(self.code_rate)
        code = f"space-time {code}" if self.coding and self.code_rate <= 1 else code
        described = {
            "period": f"{self.period_samples} samples, {1e3 * self.period_s:.4g} ms",
            "rate": f"{format_hz(float(f'{self.bit_rate_bps:.4g}'), 'bit/s')}, "
            f"{self.bits_per_frame} bits a frame, {code}",
            **({"coding": str(self.coding)} if self.coding else {}),
            "occupied bandwidth": format_hz(float(f"{self.occupied_bandwidth_hz:.3g}")),
            "PAPR": f"{self.papr_db:.1f} dB, peak at {self.peak_dbfs:.1f} dBFS",
            **({"spreading": str(self.spreading)} if self.spreading else {}),
            "delay spread": spread if self.delay_spread_samples else "no prefix: needs equalising",
        }
        if not self.bits_per_frame:
            del described["rate"], described["delay spread"]
        return described


def measure_frame(frame: Frame) -> FrameMetrics:
    waveform = frame.waveform
    power = np.abs(frame.samples[:, waveform.training_start :]) ** 2
    return FrameMetrics(
        period_samples=waveform.period_samples,
        period_s=waveform.period_samples / waveform.sample_rate_hz,
        bits_per_frame=waveform.n_bits,
        bit_rate_bps=waveform.bit_rate_bps,
        code_rate=waveform.code.rate,
        occupied_bandwidth_hz=occupied_fraction(frame.samples) * waveform.sample_rate_hz,
        papr_db=float(10 * np.log10(np.max(power.max(axis=1) / power.mean(axis=1)))),
        peak_dbfs=float(10 * np.log10(power.max())),
        delay_spread_samples=waveform.delay_spread_samples,
        long_cp_delay_spread_samples=waveform.long_cp_delay_spread_samples,
        coding=_measure_coding(waveform),
        spreading=_measure_spreading(frame) if waveform.is_spread else None,
    )


def _measure_spreading(frame: Frame) -> SpreadingMetrics:
    layout, symbols = frame.waveform, frame.waveform.symbols_of(frame.bits)
    both = layout, layout.replace(spreading="none")
    return SpreadingMetrics(*(analogue_papr_db(modulate(each, symbols)) for each in both))


def analogue_papr_db(samples: ComplexArray) -> float:
    """Of the worst row of (n_tx, n), interpolated fourfold.

    Spread QPSK can have samples of one magnitude, but an amplifier also sees what lies between.
    """
    spectrum, cycles = np.fft.fft(samples), np.fft.fftfreq(samples.shape[1])
    delayed = (np.fft.ifft(spectrum * np.exp(0.5j * np.pi * cycles * k)) for k in range(4))
    peaks = np.max([np.abs(each).max(axis=1) for each in delayed], axis=0)
    power = np.mean(np.abs(samples) ** 2, axis=1) + 1e-30
    return float(10 * np.log10(np.max(peaks**2 / power) + 1e-30))


def _measure_coding(layout: Layout) -> CodingMetrics | None:
    if (code := layout.channel_code) is None:
        return None
    crc_bits, padding_bits = CRC_BITS * layout.n_streams, code.n_padding_bits * layout.n_streams
    return CodingMetrics(
        name=layout.coding,
        raw_bits=layout.n_raw_bits,
        payload_bits=layout.n_bits,
        crc_bits=crc_bits,
        parity_bits=layout.n_raw_bits - layout.n_bits - crc_bits - padding_bits,
        padding_bits=padding_bits,
        block_bits=tuple(each.n_coded_bits for each, _ in code.blocks),
        blocks=tuple(count * layout.n_streams for _, count in code.blocks),
    )


def occupied_fraction(samples: ComplexArray, share: float = 0.99) -> float:
    """The part of the sample rate that holds `share` of the power in (n_tx, n_samples)."""
    power = np.fft.fftshift(np.sum(np.abs(np.fft.fft(samples)) ** 2, axis=0))
    below = np.cumsum(power, dtype=float) / power.sum()
    low, high = np.searchsorted(below, [(1 - share) / 2, (1 + share) / 2])
    return float(high - low + 1) / len(power)


def spectrum_db(
    samples: ComplexArray, sample_rate_hz: float, n_bins: int = 256
) -> tuple[FloatArray, FloatArray]:
    """Welch's estimate for (..., n_samples): rising frequencies, and dB of power in each bin."""
    n_bins = min(n_bins, samples.shape[-1])
    window = np.hanning(n_bins + 2)[1:-1].astype(np.float32)
    segments = np.lib.stride_tricks.sliding_window_view(samples, n_bins, axis=-1)
    spectra = np.fft.fft(segments[..., :: max(1, n_bins // 2), :] * window)
    power = np.mean(np.abs(spectra) ** 2, axis=-2) / (n_bins * np.sum(window**2))
    frequencies_hz = np.fft.fftshift(np.fft.fftfreq(n_bins, 1 / sample_rate_hz))
    return frequencies_hz, 10 * np.log10(np.fft.fftshift(power, axes=-1) + 1e-20)
