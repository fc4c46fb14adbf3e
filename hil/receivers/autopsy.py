"""Why a frame was decoded badly. Like scoring, this sees the payload, and no receiver sees it.

With all that was sent known, the links can be fitted to the whole frame. What they leave should be
the noise. If it is far more, its shape tells the cause.
"""

from functools import cached_property

import numpy as np
import scipy.fft

from hil.receivers.batch import Frames
from hil.receivers.moving import unexplained_powers
from hil.receivers.notes import Note
from hil.receivers.refine import refit
from waveforms.arrays import ComplexArray, FloatArray

# Of the residual: what an echo must explain, and how much of a frame a burst may fill.
_ECHO_SHARE, _BURST_SHARE = 0.1, 0.6
FAR_WORSE = 4
_SPECTRUM_BINS = 256
_NEAR_SAMPLES, _EARLIEST_PATH_SAMPLES = 16, 128


class Autopsy:
    """Of a batch of one frame, in which `symbols` were sent. Powers are means over the antennas."""

    def __init__(self, frame: Frames, symbols: ComplexArray, noise_power: float) -> None:
        self.frame, self.noise_power, self._symbols = frame, noise_power, symbols
        parts = [part for _, part in refit(frame, symbols)]
        self.signal = np.concatenate([part.signals[0].sum(axis=1) for part in parts], axis=-1)
        self.residual = np.concatenate([part.residual[0] for part in parts], axis=-1)
        self.signal_power = float(np.mean(np.abs(self.signal) ** 2)) + 1e-30
        self.residual_power = float(np.mean(np.abs(self.residual) ** 2))
        self._estimates = [frame.estimate, *(part.estimate for part in parts)]

    @cached_property
    def piece_powers(self) -> FloatArray:
        """What not even moving links explain, in each short piece of the frame."""
        return unexplained_powers(self.frame, self._symbols)[:, 0]

    @property
    def misfit_power(self) -> float:
        return float(self.piece_powers.mean())

    @property
    def is_misfit(self) -> bool:
        most = FAR_WORSE * self.noise_power
        return self.residual_power > most and self.misfit_power > most

    @cached_property
    def motion_power(self) -> float:
        """What a receiver that follows only phases and delays leaves, because the links move.

        That is the change of their magnitudes since the training, and what they do within a part.
        """
        training = self.frame.format.training
        spectra = np.abs(scipy.fft.fft(training, _SPECTRUM_BINS)) ** 2 / _SPECTRUM_BINS**2
        cycles = scipy.fft.fftfreq(_SPECTRUM_BINS)
        first, *later = (
            np.abs(each.trimmed().frequency_response(cycles)[0]) for each in self._estimates
        )
        between = np.sum((np.array(later) - first) ** 2 * spectra, axis=(2, 3)).mean()
        is_bad = self.residual_power > FAR_WORSE * self.noise_power
        is_motion = is_bad and self.residual_power > FAR_WORSE * self.misfit_power
        return 0.0 if is_bad and not is_motion else float(between + is_motion * self.residual_power)

    def in_every_frame(self) -> Note:
        """The cause, if most frames are like this one."""
        excess = f"{_db(self.misfit_power / self.noise_power):.0f} dB more than the noise"
        n_training = max(len(self.piece_powers) * self._training_share, 1)
        in_training = float(np.median(self.piece_powers[: int(n_training)]))
        if self.misfit_power > max(FAR_WORSE * in_training, 0.1 * self.signal_power):
            cause = "the training fits, but the data are not those of this waveform"
            fix = "check modulation, scheme, spreading, cp, the subcarriers and the payload"
        else:
            cause = f"something adds {excess} while the frames are sent"
            fix = "look for an overdriven amplifier, a noisy oscillator or another signal"
        return Note("unexplained-evm", f"{cause}: {fix}", topic="misfit")

    def in_one_frame(self) -> Note:
        """The cause, if the other frames are well."""
        is_hit = self.piece_powers > max(
            FAR_WORSE * self.noise_power, 0.2 * self.piece_powers.max()
        )
        level = f"{_db(self.piece_powers[is_hit].mean() / self.signal_power):+.0f} dB"
        if is_hit.mean() < _BURST_SHARE and not is_hit[-1]:
            n_samples = round(is_hit.mean() * self.residual.shape[-1], -1)
            cause = f"a burst of about {n_samples:.0f} samples, at {level} against the signal"
        else:
            cause = f"a disturbance at {level} against the signal"
        return Note("outlier-frames", f"most of the errors come from {cause}")

    @property
    def _training_share(self) -> float:
        return self.frame.layout.training_samples / self.frame.layout.frame_samples

    def late_echo(self) -> Note | None:
        """Whether the residual holds a copy of the signal, or of the like frame before it."""
        layout = self.frame.layout
        n_bins = scipy.fft.next_fast_len(2 * layout.period_samples)
        spectra = scipy.fft.fft(self.residual, n_bins) * scipy.fft.fft(self.signal, n_bins).conj()
        match = np.sum(np.abs(scipy.fft.ifft(spectra)) ** 2, axis=0)
        lags = np.rint(scipy.fft.fftfreq(n_bins) * n_bins).astype(int)
        n_samples = self.residual.shape[-1]
        overlap = np.maximum(n_samples - np.abs(lags), n_samples / 4)
        power = match / (len(self.signal) * overlap**2 * self.signal_power)
        # Nearer than this, the residual is more likely a link that moves.
        earliest, latest = self.frame.estimate.extent()
        is_beyond = (lags < earliest - _NEAR_SAMPLES) | (lags > latest + _NEAR_SAMPLES)
        is_beyond &= np.abs(lags) > max(layout.delay_spread_samples, _NEAR_SAMPLES)
        best = int(np.argmax(power * overlap * is_beyond))
        if power[best] < max(_ECHO_SHARE, 40 / overlap[best]) * self.residual_power:
            return None
        limit = f"cp = {layout.cp}" if layout.is_ofdm else "the equaliser's reach"
        lag = lags[best] + layout.period_samples * (lags[best] < -_EARLIEST_PATH_SAMPLES)
        cause = f"an echo {abs(lag)} samples {'late' if lag > 0 else 'early'}"
        return Note(
            "beyond-prefix", f"delay beyond the prefix: {cause}, past {limit}", topic="echo"
        )


def _db(ratio: float) -> float:
    return float(10 * np.log10(ratio + 1e-30))
