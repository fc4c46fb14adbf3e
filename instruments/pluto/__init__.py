"""The ADALM-Pluto and its clones, through pyadi-iio. No real radio has been tried."""
