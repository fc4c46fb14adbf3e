"""A bench in use: opened safely, calibrated, aligned and verified."""
