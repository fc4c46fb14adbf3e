"""Time the decoders against their peers, and hold LDPC's against sum-product decoding.

    python -m benchmarks.coding [--quick]

Both sides of a comparison get the same ratios, of BPSK in white noise, and the fastest of several
rounds counts, in data bits a CPU second. The peers are optional: Debian's `gnuradio`, and
`pip install ldpc`. Exits with 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import sparse, special

from tests.waveforms.coding.twins import parity_checks, sum_product, white_noise_llrs
from waveforms.coding.convolutional import ConvolutionalCode
from waveforms.coding.ldpc import LENGTHS, RATES, LdpcCode

Decode = Callable[[np.ndarray], np.ndarray]

VITERBI_TARGET, LDPC_TARGET, MOST_GAP_DB = 1 / 3, 5, 0.25
TARGET_FER, STEP_DB = 0.02, 0.2
FIRST_EBN0_DB = {"1/2": 1.2, "2/3": 2.0, "3/4": 2.5, "5/6": 3.2}


def draw(code: ConvolutionalCode | LdpcCode, n_blocks: int) -> tuple[np.ndarray, Callable]:
    """Data, and a function from Eb/N0 to its ratios, always with the same noise."""
    rng = np.random.default_rng(1)
    bits = rng.integers(2, size=(n_blocks, code.n_data_bits), dtype=np.uint8)
    words, rate = code.encode(bits), code.n_data_bits / code.n_coded_bits
    return bits, partial(white_noise_llrs, words, rate, noise=rng.normal(size=words.shape))


def timed(name: str, decode: Decode, llrs: np.ndarray, bits: np.ndarray, rounds: int) -> float:
    decode(llrs[:1])
    seconds = []
    for _ in range(rounds):
        before = time.process_time()
        decoded = decode(llrs)
        seconds.append(time.process_time() - before)
    return said(name, bits.size / min(seconds), float(np.mean(decoded != bits)))


def said(name: str, bps: float, ber: float) -> float:
    print(f"  {name:34} {bps / 1e6:6.2f} Mbit a CPU second, BER {ber:.1e}")
    return bps


def viterbi_speed() -> bool:
    print("Convolutional code, rate 1/2, blocks of 2,048 data bits, Eb/N0 3 dB")
    code = ConvolutionalCode("1/2", 2048)
    bits, llrs_at = draw(code, 4000)
    ours = timed("ours", code.decode, llrs := llrs_at(3.0), bits, 5)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "blocks.npz", bits=bits, llrs=llrs)
        # GNU Radio lives in the system's Python, not in a virtual environment.
        command = ["/usr/bin/python3", Path(__file__).with_name("gnuradio_viterbi.py"), path]
        peer = subprocess.run(command, capture_output=True, text=True)
    if peer.returncode:
        print(f"  GNU Radio is left out: {peer.stderr.strip().splitlines()[-1]}")
        return True
    figures = json.loads(peer.stdout)
    ratio = ours / said(f"GNU Radio {figures['version']}", figures["bps"], figures["ber"])
    print(f"  {ratio:.2f} times GNU Radio; the target is {VITERBI_TARGET:.2f}")
    return ratio >= VITERBI_TARGET


def with_ldpc_package(code: LdpcCode, method: str, schedule: str) -> Decode:
    """It decodes the errors in the hard decisions, from their syndrome and their chances."""
    from ldpc import BpDecoder

    checks = sparse.csr_matrix(parity_checks(code.n_coded_bits, code.rate))
    options = {"bp_method": method, "schedule": schedule, "ms_scaling_factor": 0.8}
    decoder = BpDecoder(checks, error_rate=0.1, max_iter=40, **options)

    def decode(llrs: np.ndarray) -> np.ndarray:
        hard, chances = (llrs < 0).astype(np.uint8), special.expit(-np.abs(llrs, dtype=float))
        for word, chance, syndrome in zip(hard, chances, (checks @ hard.T).T % 2, strict=True):
            decoder.update_channel_probs(chance)
            word ^= decoder.decode(syndrome)
        return hard[:, : code.n_data_bits]

    return decode


def ldpc_speed(rate: str, n_bits: int, ebn0_db: float) -> bool:
    print(f"LDPC, rate {rate}, blocks of {n_bits} bits, Eb/N0 {ebn0_db} dB")
    code = LdpcCode(rate, n_bits)
    bits, llrs_at = draw(code, 500)
    ours = timed("ours", code.decode, llrs := llrs_at(ebn0_db), bits, 5)
    if not find_spec("ldpc"):
        print("  ldpc is not installed")
        return True
    forms = [("minimum_sum", "parallel"), ("minimum_sum", "serial"), ("product_sum", "parallel")]
    fastest = max(
        timed(f"ldpc, {', '.join(form)}", with_ldpc_package(code, *form), llrs, bits, 2)
        for form in forms
    )
    print(f"  {ours / fastest:.1f} times ldpc at its fastest; the target is {LDPC_TARGET}")
    return ours / fastest >= LDPC_TARGET


def ebn0_needed(decode: Decode, bits: np.ndarray, llrs_at: Callable, ebn0_db: float) -> float:
    """Where the rate of wrong blocks falls through `TARGET_FER`, from above."""
    rates = []
    while not rates or rates[-1] > TARGET_FER:
        llrs = llrs_at(ebn0_db + STEP_DB * len(rates))
        decoded = np.vstack([decode(part) for part in np.array_split(llrs, len(llrs) // 20)])
        rates.append(
            max(np.sum((decoded[:, : bits.shape[1]] != bits).any(axis=1)), 0.5) / len(bits)
        )
    above, below = np.log(rates[-2:])
    return ebn0_db + STEP_DB * (len(rates) - 2 + (above - np.log(TARGET_FER)) / (above - below))


def ldpc_gap(rate: str, n_bits: int, n_blocks: int) -> bool:
    code = LdpcCode(rate, n_bits)
    bits, llrs_at = draw(code, n_blocks)
    ours, slow = (
        ebn0_needed(decode, bits, llrs_at, FIRST_EBN0_DB[rate] - 0.1)
        for decode in (code.decode, partial(sum_product, parity_checks(n_bits, rate)))
    )
    print(f"  {rate} {n_bits:5}  ours {ours:.2f}  sum-product {slow:.2f}  gap {ours - slow:.2f}")
    return ours - slow <= MOST_GAP_DB


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the shortest blocks' curves")
    quick = parser.parse_args().quick
    met = [viterbi_speed(), ldpc_speed("1/2", 1944, 2.0), ldpc_speed("5/6", 648, 4.5)]
    print(f"LDPC: Eb/N0 in dB at which {TARGET_FER:.0%} of the blocks are wrong")
    for n_bits in LENGTHS[:1] if quick else LENGTHS:
        met += [ldpc_gap(rate, n_bits, 1000 if quick else 2000) for rate in RATES]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
