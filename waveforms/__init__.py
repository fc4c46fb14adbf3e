"""Pure signal mathematics: constellations, block codes, frames and channels. No I/O.

Conventions, here and in every package above:

- Leading axes are batch axes, then transmitters, then time.
- FFTs are unitary. Subcarriers are numbered from DC and listed from the lowest frequency up.
- An offset is positive when received = sent * exp(+j 2 pi cfo t).
- Full scale is a magnitude of 1.
- SNR is the mean total received power over the noise power, per sample, while data is sent.
"""
