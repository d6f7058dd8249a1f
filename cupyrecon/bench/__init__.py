"""The benchmark harness, and the experiments of the papers."""
