"""The server for the MRD streaming protocol: a scan comes in over TCP, and its images go back."""
