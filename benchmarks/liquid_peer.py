"""liquid-dsp's OFDM receiver, `ofdmflexframesync`, as a peer. It needs Debian's `libliquid-dev`.

One transmitter, FFT 64, cp 16, 48 data and 4 pilot subcarriers, QPSK, packets of 500 bytes without
a code, an offset of 0.2 subcarriers and 25 dB. Its samples are in memory, and one call takes all.
"""

import ctypes
import ctypes.util
import time
from ctypes import c_int, c_uint, c_void_p

import numpy as np

FFT_SIZE, CP, PACKET_BYTES, GAP_SAMPLES, N_PACKETS = 64, 16, 500, 160, 500
_NULL, _PILOT, _DATA = range(3)
# The arguments after these five are not needed, and C lets a function ignore them.
_OnPacket = ctypes.CFUNCTYPE(c_int, c_void_p, c_int, c_void_p, c_uint, c_int)


class Liquid:
    def __init__(self, path: str) -> None:
        self._c = c = ctypes.CDLL(path)
        c.ofdmflexframegen_create.restype = c.ofdmflexframesync_create.restype = c_void_p
        c.liquid_libversion.restype = ctypes.c_char_p
        self.version = c.liquid_libversion().decode()
        distance = np.abs(np.fft.fftfreq(FFT_SIZE, 1 / FFT_SIZE))
        kinds = np.where(np.isin(distance, (7, 21)), _PILOT, _DATA)
        self._kinds = bytes(np.where((distance == 0) | (distance > 26), _NULL, kinds).tolist())
        rng = np.random.default_rng(1)
        self._payload = rng.bytes(PACKET_BYTES)
        sent = self._packets()
        turned = sent * np.exp(2j * np.pi * 0.2 / FFT_SIZE * np.arange(len(sent)))
        noise = rng.normal(0, (10**-2.5 / 2) ** 0.5, (len(sent), 2)).view(complex)[:, 0]
        self._samples = (turned + noise).astype(np.complex64)
        assert self._correct_packets() > 0.98 * N_PACKETS

    @classmethod
    def if_installed(cls) -> "Liquid | None":
        path = ctypes.util.find_library("liquid")
        return cls(path) if path else None

    def samples_per_cpu_s(self) -> float:
        """Without a callback, so that no Python is counted against it."""
        return len(self._samples) / self._receive(None)

    def _packets(self) -> np.ndarray:
        c = self._c
        no_check, no_code = c.liquid_getopt_str2crc(b"none"), c.liquid_getopt_str2fec(b"none")
        properties = (c_uint * 4)(no_check, no_code, no_code, c.liquid_getopt_str2mod(b"qpsk"))
        sender = c_void_p(c.ofdmflexframegen_create(FFT_SIZE, CP, 0, self._kinds, properties))
        parts = []
        for _ in range(N_PACKETS):
            c.ofdmflexframegen_assemble(sender, bytes(8), self._payload, PACKET_BYTES)
            parts.append(np.zeros(GAP_SAMPLES, np.complex64))
            is_last = False
            while not is_last:
                parts.append(symbol := np.zeros(FFT_SIZE + CP, np.complex64))
                is_last = c.ofdmflexframegen_write(sender, symbol.ctypes, len(symbol))
        c.ofdmflexframegen_destroy(sender)
        return np.concatenate(parts)

    def _correct_packets(self) -> int:
        payloads = []

        def keep(_header: int, header_is_valid: int, payload: int, n_bytes: int, _: int) -> int:
            payloads.append(ctypes.string_at(payload, n_bytes) if header_is_valid else b"")
            return 0

        self._receive(_OnPacket(keep))
        return payloads.count(self._payload)

    def _receive(self, on_packet: object) -> float:
        c = self._c
        receiver = c.ofdmflexframesync_create(FFT_SIZE, CP, 0, self._kinds, on_packet, None)
        started = time.process_time()
        c.ofdmflexframesync_execute(c_void_p(receiver), self._samples.ctypes, len(self._samples))
        cpu_s = time.process_time() - started
        c.ofdmflexframesync_destroy(c_void_p(receiver))
        return cpu_s
