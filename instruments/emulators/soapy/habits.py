"""How the emulated radios differ, as read in SoapyUHD, UHD and SoapyRTLSDR."""

from dataclasses import dataclass, replace

Ranges = tuple[tuple[float, float, float], ...]  # each is lowest, highest and step


@dataclass(frozen=True)
class Habits:
    keys: tuple[str, str]  # of the driver and of the hardware
    channels: tuple[int, int]  # by direction, as are the next two
    antennas: tuple[tuple[str, ...], tuple[str, ...]]  # The first is the one that is cabled.
    stages: tuple[dict[str, tuple[float, float, float]], ...]
    sample_rate_hz: Ranges
    carrier_hz: Ranges
    native: tuple[str, int]
    converter_bits: int
    clock: str  # "timed", "counted" for a mere count of samples, or ""
    full_duplex: bool = False
    master_clock_hz: float = 0.0  # if rates are whole fractions of one


_B200 = Habits(
    keys=("b200", "B200"),
    channels=(1, 1),
    antennas=(("TX/RX",), ("RX2", "TX/RX")),
    stages=({"PGA": (0, 89.75, 0.25)}, {"PGA": (0, 76, 1)}),
    sample_rate_hz=((31_250, 16e6, 0),),  # with the master clock that it starts with
    carrier_hz=((42e6, 6008e6, 0),),
    native=("CS16", 32768),
    converter_bits=12,
    clock="timed",
    full_duplex=True,
)
HABITS = {
    "b200": _B200,
    "b210": replace(_B200, keys=("b200", "B210"), channels=(2, 2)),
    "rtlsdr": Habits(
        keys=("RTLSDR", "R820T"),
        channels=(0, 1),
        antennas=((), ("RX",)),
        stages=({}, {"TUNER": (0, 49.6, 0)}),
        sample_rate_hz=((225_001, 300_000, 0), (900_001, 3.2e6, 0)),
        carrier_hz=((24e6, 1764e6, 0),),
        native=("CS8", 128),
        converter_bits=8,
        clock="counted",
    ),
    # No real radio: it lacks all that SoapySDR lets one lack.
    "generic": Habits(
        keys=("plain", "Plain"),
        channels=(1, 1),
        antennas=(("OUT", "SPARE"), ("IN", "SPARE")),
        stages=({"VGA": (0, 61, 1), "AMP": (0, 14, 14)}, {"LNA": (0, 40, 8), "VGA": (0, 30, 1)}),
        sample_rate_hz=((250e3, 20e6, 0),),
        carrier_hz=((1e6, 6e9, 0),),
        native=("CS16", 2048),
        converter_bits=12,
        clock="",
        master_clock_hz=100e6,
    ),
}
