import pytest

from waveforms.errors import InputError
from waveforms.layout import Waveform


def parse(**keys):
    return Waveform.parse({"scheme": "stbc-ofdm"} | keys, "w.toml")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fft_sise": 64}, "w.toml: unknown key 'fft_sise': did you mean 'fft_size'?"),
        ({"scheme": "sfbc-odfm"}, "w.toml: scheme: unknown value: did you mean 'sfbc-ofdm'?"),
        ({"transmitters": 9}, "w.toml: transmitters: must be less than or equal to 8 (got 9)"),
        ({"transmitters": True}, "transmitters: must be a whole number"),
        ({"fft_size": 2**40}, "fft_size: must be less than or equal to 2048"),
        ({"active_subcarriers": 65}, "active_subcarriers: must be at most fft_size = 64"),
        ({"data_symbols": 3}, "data_symbols: must be a multiple of 2"),
        ({"data_symbols": 10**12}, "a period may take 1048576 samples"),
        ({"cp": 10**12}, "the training must take"),
        ({"scheme": "sfbc-ofdm", "active_subcarriers": 47}, "active_subcarriers: must be a mult"),
        ({"sample_rate_hz": float("nan")}, "sample_rate_hz: must be a finite number"),
        ({"sample_rate_hz": "2,5 MHz"}, "a comma is ambiguous"),
        ({"sample_rate_hz": "2 mHz"}, "millihertz"),
        ({"sample_rate_hz": "2 dB"}, "must be a number"),
    ],
)
def test_faults_name_the_file_the_key_and_the_cause(keys, message):
    with pytest.raises(InputError) as refusal:
        parse(**keys)
    assert message in str(refusal.value)


def test_scheme_is_the_one_required_key():
    with pytest.raises(InputError, match="scheme: this key is required"):
        Waveform.parse({}, "w.toml")


def test_values_may_be_typed_as_people_say_them():
    typed = parse(scheme="STBC OFDM", modulation="16-QAM", sample_rate_hz="2.5 MS/s")
    assert typed == parse(modulation="16qam", sample_rate_hz=2.5e6)


def test_defaults_follow_a_changed_key_and_given_values_stay():
    assert parse().replace(transmitters=4).cp == 3 * 64 + 16
    assert parse(cp=20).replace(transmitters=4).cp == 20


def test_the_default_training_is_never_too_long():
    assert Waveform(scheme="stbc-ofdm", fft_size=2048, transmitters=8).training_symbols == 3
