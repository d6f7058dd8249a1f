"""How good an image is, measured from the scan alone. docs/quality.md defines each figure."""
