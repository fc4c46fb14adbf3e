"""Sweep a key that only your own code can set, and store what it reads back."""

import pandas

import hil


def set_attenuator(point):
    # Drive your attenuator here, while the transmitters are muted. The simulated bench has
    # none, so its SNR stays the same.
    return {"read_back_db": point["loss_db"]}


# With a fixed level the SNR follows the path. A fixed snr_db would undo the attenuator.
sweep = {"level_dbm": -45, "loss_db": [0, 5, 10]}
run = hil.run(sweep=sweep, user_keys=["loss_db"], before_point=set_attenuator, captures=1)

table = pandas.DataFrame(hil.replay(run))
print(table[["point_loss_db", "user_read_back_db", "snr_db", "ber", "ber_ci95_high"]])
