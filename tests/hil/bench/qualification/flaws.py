"""Emulated benches with one flaw each. A function here spoils a running `EmulatedBench`."""

import numpy as np

from instruments.sim.crystal import Crystal


def _after_each_setting(lab, name, action):
    radio = lab.emulators[name].radio
    update = radio.update_ports

    def update_and_spoil():
        with lab.air.changed:
            update()
            action(radio.tx.port)

    radio.update_ports = update_and_spoil


def oscillator_never_stops(lab):
    _after_each_setting(lab, "tx2", lambda port: port.set_output(True))


def warming_up(lab):
    """0.2 ppm a second."""
    lab.air._crystals["tx2"] = Crystal(offset=1e-5, swing=2e-5, rate_rad_per_s=0.01)


def attenuator_with_a_kink(lab):
    def kink(port):
        port.level_dbm = [level + 1.0 * (level < -50) for level in port.level_dbm]

    _after_each_setting(lab, "tx2", kink)


def never_calibrates(lab):
    chip = lab.emulators["tx2"].radio.chip
    _after_each_setting(lab, "tx2", lambda port: setattr(chip, "calibrated_hz", 2.45e9))


def receiver_with_an_image(lab):
    port = lab.emulators["rx"].radio.rx.port
    _after_each_setting(lab, "rx", lambda _: setattr(port, "image_db", -30))


def compresses(lab):
    port = lab.air.transmitters["tx2"]
    play = port.play
    port.play = lambda samples: play(samples * (1 - 0.8 * np.abs(samples) ** 2))


def retuning_loses_samples(lab):
    tunings = [None]

    def slip(port):
        port.position -= 3 * (port.carrier_hz != tunings[-1])
        tunings.append(port.carrier_hz)

    _after_each_setting(lab, "tx2", slip)


def coarse_synthesiser(lab):
    _after_each_setting(
        lab, "tx2", lambda port: setattr(port, "carrier_hz", round(port.carrier_hz / 700) * 700)
    )


def trigger_jitters(lab):
    port, rng = lab.air.transmitters["tx2"], np.random.default_rng(0)
    trigger = port.trigger

    def trigger_late():
        was_armed = port.armed
        trigger()
        port.position -= was_armed * rng.uniform(0, 3)

    port.trigger = trigger_late


def flag_is_dead(lab):
    lab.emulators["rx"].radio.rx._flag = lambda: False


def flag_is_stuck(lab):
    """Only in long captures, so that calibration passes."""
    core = lab.emulators["rx"].radio.rx
    core._flag = lambda: core.block_samples > 100_000 or core.port.overflow


def loses_samples_unflagged(lab):
    """Only in long captures, so that calibration passes."""
    core = lab.emulators["rx"].radio.rx
    read = core.read

    def read_with_a_gap():
        core.lose_samples = core.block_samples > 100_000
        iq = read()
        core.port.overflow = False
        return iq

    core.read = read_with_a_gap


def slow_link(lab, flagged=True):
    """It carries 1.5 MS/s."""
    port = lab.air.transmitters["tx2"]
    push = port.push

    def push_late(block):
        if port.sample_rate_hz > 1.5e6:
            port.underflow |= flagged
            block = block * (np.arange(block.shape[1]) % 20_000 > 5000)
        return push(block)

    port.push = push_late


def slow_link_unflagged(lab):
    slow_link(lab, flagged=False)
