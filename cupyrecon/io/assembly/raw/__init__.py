"""From a scanner's readouts to acquisitions. `scan.py` shows the steps in order."""
