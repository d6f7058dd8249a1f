"""Sorting a continuous scan by heartbeat and breath.

`sources` picks what tells each motion: the user's signal, the scanner's, or the scan's own centre
of k-space. `bins` gives each readout its frame.
"""
