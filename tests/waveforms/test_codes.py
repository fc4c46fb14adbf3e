import numpy as np
import pytest

from waveforms.codes import orthogonal_code


def encode(code, symbols):
    sent = symbols[..., code.symbol]
    return code.sign * np.where(code.conjugate, sent.conj(), sent)


@pytest.mark.parametrize(
    ("n_tx", "rate"), list(enumerate([1, 1, 3 / 4, 3 / 4, 1 / 2, 1 / 2, 1 / 2, 1 / 2], start=1))
)
def test_every_code_is_orthogonal(n_tx, rate):
    code = orthogonal_code(n_tx)
    symbols = np.random.default_rng(n_tx).normal(size=(code.n_symbols, 2)) @ [1, 1j]
    word = encode(code, symbols)
    energy = np.sum(np.abs(symbols) ** 2)
    np.testing.assert_allclose(word @ word.conj().T, energy * np.eye(n_tx), atol=1e-12)
    assert code.rate == rate


def test_two_transmitters_send_alamouti():
    word = encode(orthogonal_code(2), np.array([1 + 2j, 3 + 4j]))
    assert word.tolist() == [[1 + 2j, -3 + 4j], [3 + 4j, 1 - 2j]]


def test_tiling_runs_words_down_the_slots_or_along_one():
    code, symbols = orthogonal_code(3), np.arange(6) + 1j
    words = encode(code, symbols.reshape(2, 3))
    np.testing.assert_array_equal(encode(code.tiled(2, axis=0), symbols), np.stack(words, axis=-1))
    np.testing.assert_array_equal(encode(code.tiled(2, axis=1), symbols)[:, 0], np.hstack(words))
