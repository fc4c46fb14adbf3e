"""The result figures of the three papers, measured again, and the verdict on each claim."""
