"""Touchstone 1 and 2: lines are sorted into sections, which give the ports and the network."""
