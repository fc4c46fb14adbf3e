"""The geometry of a frame, which follows from the keys of a waveform file."""

from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from waveforms.ambiguity import Ambiguity, ambiguity_of
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.codes import (
    SpaceTimeCode,
    multiplexing_code,
    orthogonal_code,
    tiled_code,
)
from waveforms.coding import FrameCode, frame_code, least_coded_bits
from waveforms.constellations import CONSTELLATIONS, Constellation
from waveforms.errors import InputError
from waveforms.given import GivenArray
from waveforms.keys import MAX_TRAINING_SAMPLES, MIN_TRAINING_SAMPLES, FrameKeys
from waveforms.payload import bits_to_encode, payload_labels
from waveforms.pulses import SPAN_SYMBOLS, root_raised_cosine
from waveforms.settings import unwritten
from waveforms.subcarriers import (
    check_pilots,
    check_subcarriers,
)
from waveforms.units import Count

MAX_PERIOD_SAMPLES = 1 << 20
# Plutos drop the odd sample of a buffer, and some generators want multiples of four.
PERIOD_MULTIPLE = 4
# So much of a signal serves as its training, if it is given none.
HEAD_SAMPLES = 2048


class Layout(FrameKeys):
    """Everything about a frame except its payload. A period is silence, training, data."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_ofdm:
            self._check_subcarriers()
        if self.scheme == "samples":
            self._check_signal()
        else:
            self._check_code_fits()
        self._check_training()
        if self.period_samples > MAX_PERIOD_SAMPLES:
            raise InputError(
                f"a period may take {MAX_PERIOD_SAMPLES} samples, "
                f"and this one takes {self.period_samples}",
                key=f"{'data_symbols' if self.signal is None else 'samples_file'}, silence_samples",
            )
        if self.is_coded:
            self._check_coding()
        return self

    def _check_subcarriers(self) -> None:
        data, pilots = self.data_subcarriers or (), self.pilot_subcarriers or ()
        check_subcarriers(data, pilots, self.active_subcarriers, self.fft_size)
        check_pilots(self.pilot_subcarriers, self.pilot_values, self.transmitters)
        if not len(self.subcarriers):
            raise InputError("they leave no subcarrier for data", key="pilot_subcarriers")

    def _check_signal(self) -> None:
        if self.samples_file is None:
            raise InputError('scheme = "samples" needs this key', key="samples_file")
        least = MIN_TRAINING_SAMPLES if self.trains_on_signal else 1
        self.samples_file.check_rows("samples_file", self.transmitters, least, MAX_PERIOD_SAMPLES)
        if not self.samples_file.values.any():
            raise InputError("it is all zeros", key="samples_file")

    def _check_code_fits(self) -> None:
        key, subject, count = "data_symbols", "", self.data_symbols
        if self.scheme == "sfbc-ofdm":
            key, count = "active_subcarriers", len(self.subcarriers)
            if self.data_subcarriers:
                key, subject = "data_subcarriers", "their number "
            elif self.pilot_subcarriers:
                subject = "less the pilots, they "
        if count % self.code.n_cells:
            raise InputError(
                f"{subject}must be a multiple of {self.code.n_cells}, the length of the code for "
                f"{self.transmitters} transmitters (got {count})",
                key=key,
            )

    def _check_coding(self) -> None:
        least, n_bits = least_coded_bits(self.coding), self.n_raw_bits // self.n_streams
        if n_bits < least:
            n_blocks = -(-least * self.n_blocks // n_bits)
            each = " for each stream" * (self.n_streams > 1)
            raise InputError(
                f"{self.coding} needs {least} bits a frame{each}, and this waveform has {n_bits}",
                key="coding, data_symbols",
                fix=f"set data_symbols = {n_blocks * self.data_symbols // self.n_blocks} or more",
            )

    def _check_training(self) -> None:
        least, most = MIN_TRAINING_SAMPLES, MAX_TRAINING_SAMPLES
        if self.training_file is not None:
            self.training_file.check_rows("training_file", self.transmitters, least, most)
        elif not least <= self.training_samples <= most:
            raise InputError(
                f"the training must take {least} to {most} samples, and {self.training_symbols} "
                f"symbols of {self.symbol_samples} take {self.training_samples}",
                key="training_symbols",
            )
        try:
            _ = self.ambiguity
        except ValueError as error:
            if not self.trains_on_signal:
                raise InputError(str(error), key="training_file") from None
            cause = f"with 0, the head of samples_file is the training, and {error}"
            raise InputError(cause, key="training_symbols") from None

    @property
    def is_ofdm(self) -> bool:
        return self.scheme.endswith("-ofdm")

    @property
    def is_single_carrier(self) -> bool:
        return self.scheme == "stbc-single-carrier"

    @property
    def is_coded(self) -> bool:
        return self.coding != "none" and self.scheme != "samples"

    @property
    def is_spread(self) -> bool:
        return self.spreading == "dft" and self.is_ofdm

    @property
    def n_layers(self) -> int:
        """How many DFTs spread a block: one for each OFDM symbol's worth of data."""
        return 1 if self.scheme == "sfbc-ofdm" else self.code.n_symbols

    @property
    def signal(self) -> ComplexArray | None:
        """With scheme = "samples": the user's signal as it was given, (n_tx, n)."""
        if self.scheme != "samples" or self.samples_file is None:
            return None
        return np.atleast_2d(self.samples_file.values).astype(np.complex64, copy=False)

    @property
    def trains_on_signal(self) -> bool:
        """Whether nothing is sent before the user's signal, whose head is then the training."""
        return self.scheme == "samples" and not self.training_symbols and not self.training_file

    @cached_property
    def ambiguity(self) -> Ambiguity:
        if self.training_file is not None:
            return ambiguity_of(self.training_file)
        if self.trains_on_signal and (signal := self.signal) is not None:
            return ambiguity_of(GivenArray(signal[:, :HEAD_SAMPLES]))
        return Ambiguity()

    @property
    def fills_band(self) -> bool:
        """Whether the signal reaches half the sample rate, with no guard band."""
        if self.is_ofdm:
            return bool(self.used_subcarriers[0] == -(self.fft_size // 2)) and (
                len(self.used_subcarriers) == self.fft_size or bool(self.data_subcarriers)
            )
        return self.is_single_carrier and self.samples_per_symbol == 1

    @property
    def constellation(self) -> Constellation:
        return CONSTELLATIONS[self.modulation]

    @property
    def signalling(self) -> str:
        """The modulation in words, with whatever else is done to the payload."""
        return self.modulation + f", {self.coding}" * self.is_coded + ", spread" * self.is_spread

    @property
    def n_streams(self) -> int:
        """How many independent streams of symbols are sent at once."""
        return self.transmitters if self.scheme == "multiplexed-ofdm" else 1

    @property
    def code(self) -> SpaceTimeCode:
        """One code word, as (n_tx, n_slots)."""
        return (multiplexing_code if self.n_streams > 1 else orthogonal_code)(self.transmitters)

    @property
    def block_code(self) -> SpaceTimeCode:
        """One block, the unit that decodes on its own, as (n_tx, n_slots, n_positions)."""
        if self.scheme == "stbc-ofdm":
            return tiled_code(self.code, self._n_data_subcarriers, 0)
        n_words = self._n_data_subcarriers // self.code.n_cells if self.is_ofdm else 1
        return tiled_code(self.code, n_words, 1)

    @cached_property
    def n_blocks(self) -> int:
        if self.scheme == "samples":
            return 0
        return self.data_symbols // (1 if self.scheme == "sfbc-ofdm" else self.code.n_cells)

    @cached_property
    def block_samples(self) -> int:
        return self.data_symbols // self.n_blocks * self.symbol_samples

    @property
    def subcarriers(self) -> IntArray:
        """Those that carry data, in the order that symbols fill them.

        Unless they are listed, they rise, and DC is among them only if every subcarrier is active.
        """
        if self.is_ofdm and self.data_subcarriers:
            return np.array(self.data_subcarriers)
        rank = np.arange(self.active_subcarriers) - self.active_subcarriers // 2
        active = rank if self.active_subcarriers == self.fft_size else rank + (rank >= 0)
        return active[~np.isin(active, self.pilots[0])] if self.has_pilots else active

    @cached_property
    def _n_data_subcarriers(self) -> int:
        return len(self.subcarriers)

    @property
    def has_pilots(self) -> bool:
        return self.is_ofdm and self.pilot_subcarriers is not None

    @property
    def pilots(self) -> tuple[IntArray, ComplexArray]:
        """Their subcarriers, and each transmitter's values on them as (n_tx, n_pilots)."""
        subcarriers = np.array(self.pilot_subcarriers if self.has_pilots else (), int)
        values = np.array(self.pilot_values if self.has_pilots else (), np.complex64)
        return subcarriers, np.broadcast_to(values, (self.transmitters, len(subcarriers)))

    @property
    def used_subcarriers(self) -> IntArray:
        """Those of the data and the pilots together, rising."""
        return np.union1d(self.subcarriers, self.pilots[0])

    @property
    def pulse(self) -> FloatArray:
        return root_raised_cosine(self.samples_per_symbol, self.rolloff)

    @cached_property
    def symbol_samples(self) -> int:
        return self.samples_per_symbol if self.is_single_carrier else self.fft_size + self.cp

    @property
    def _tail_samples(self) -> int:
        shaped = self.is_single_carrier and self.samples_per_symbol > 1
        return SPAN_SYMBOLS * self.samples_per_symbol if shaped else 0

    @cached_property
    def training_samples(self) -> int:
        if self.training_file is not None:
            return int(self.training_file.values.shape[-1])
        if self.trains_on_signal and (signal := self.signal) is not None:
            return min(signal.shape[1], HEAD_SAMPLES)
        return self.training_symbols * self.symbol_samples + self._tail_samples

    @cached_property
    def data_samples(self) -> int:
        if (signal := self.signal) is not None:
            return signal.shape[1] - self.training_samples * self.trains_on_signal
        return self.data_symbols * self.symbol_samples + self._tail_samples

    @property
    def steady_data(self) -> slice:
        """Where in a frame the data has its full power: without a shaped pulse's rise and fall."""
        if self.trains_on_signal:
            return slice(0, self.frame_samples)
        edge = self._tail_samples // 2
        return slice(self.training_samples + edge, self.frame_samples - edge)

    @cached_property
    def frame_samples(self) -> int:
        return self.training_samples + self.data_samples

    @cached_property
    def period_samples(self) -> int:
        return -(-(self.silence_samples + self.frame_samples) // PERIOD_MULTIPLE) * PERIOD_MULTIPLE

    @cached_property
    def training_start(self) -> int:
        """Where the silence ends: `silence_samples`, and what rounds the period up."""
        return self.period_samples - self.frame_samples

    @cached_property
    def n_symbols(self) -> int:
        """Constellation symbols in a frame."""
        return self.n_blocks * self.block_code.n_symbols

    @property
    def n_raw_bits(self) -> int:
        """The bits that a frame's symbols carry."""
        return self.n_symbols * self.constellation.bits_per_symbol

    @property
    def channel_code(self) -> FrameCode | None:
        """That of one stream. Transmitters that share no data each code their own."""
        if not self.is_coded:
            return None
        return frame_code(self.coding, self.n_raw_bits // self.n_streams)

    @property
    def n_bits(self) -> int:
        """The bits of a frame's payload."""
        code = self.channel_code
        return self.n_raw_bits if code is None else code.n_payload_bits * self.n_streams

    def labels_of(self, bits: IntArray) -> IntArray:
        """The symbols' labels, (..., n_symbols), for payloads of (..., n_bits).

        Streams take turns in the symbols. A coded payload has one stream after another.
        """
        if (code := self.channel_code) is None:
            return self.constellation.to_labels(bits)
        batch = bits.shape[:-1]
        words = code.encode(bits.reshape(*batch, self.n_streams, code.n_payload_bits))
        return self.constellation.to_labels(words).swapaxes(-1, -2).reshape(*batch, self.n_symbols)

    def symbols_of(self, bits: IntArray) -> ComplexArray:
        """The constellation's points, (..., n_symbols), for payloads of (..., n_bits)."""
        return self.constellation.modulate(self.labels_of(bits))

    @property
    def bit_rate_bps(self) -> float:
        """Over the whole period, silence and training included."""
        return self.n_bits * self.sample_rate_hz / self.period_samples

    @property
    def rms(self) -> float:
        """Each transmitter's level while it sends, against a full scale of 1."""
        return float(10 ** (-self.headroom_db / 20))

    @cached_property
    def symbol_gain(self) -> float:
        """What a constellation symbol, or a user's signal, is multiplied by for that level."""
        if (signal := self.signal) is not None:
            return float(self.rms / np.sqrt(np.mean(np.abs(signal.astype(complex)) ** 2)))
        if not self.is_ofdm:
            return float(self.rms / np.sqrt(self.code.duty))
        pilot_energy = np.sum(np.abs(self.pilots[1]) ** 2, dtype=float) / self.transmitters
        filled = self.code.duty * (self._n_data_subcarriers / self.fft_size)
        return float(self.rms / np.sqrt(filled + pilot_energy / self.fft_size))

    @property
    def spacing_hz(self) -> float:
        """The unit of relative offsets: the subcarrier spacing, or the symbol rate."""
        n_samples = self.samples_per_symbol if self.is_single_carrier else self.fft_size
        return self.sample_rate_hz / n_samples

    @property
    def delay_spread_samples(self) -> int:
        """The spread of delays and echoes that the prefix absorbs. Single carrier has none."""
        return 0 if self.is_single_carrier else self.cp

    @property
    def long_cp_delay_spread_samples(self) -> int | None:
        """The spread up to which the prefix also cancels every offset, if it is long enough."""
        spare = self.cp - (self.transmitters - 1) * self.fft_size
        return spare if self.is_ofdm and spare >= 0 else None


class Waveform(Layout):
    """A waveform file: a layout, and the data that it carries or the seed of that data."""

    payload_seed: Count = Field(1, ge=0)
    payload_file: GivenArray | None = unwritten(None)

    @model_validator(mode="after")
    def _check_payload(self) -> Self:
        try:
            self.given_bits()
        except ValueError as error:
            raise InputError(str(error), key="payload_file") from None
        return self

    def given_bits(self) -> IntArray | None:
        """The user's own payload, if there is one, as (n_bits,)."""
        if self.payload_file is None or self.scheme == "samples":
            return None
        values = self.payload_file.values
        if self.is_coded:
            return bits_to_encode(values, self.coding, self.n_streams, self.n_bits)
        sizes = self.n_streams, self.n_symbols, self.data_symbols
        return self.constellation.to_bits(payload_labels(values, self.modulation, *sizes))

    @property
    def layout(self) -> Layout:
        return Layout(**{key: getattr(self, key) for key in Layout.model_fields})
