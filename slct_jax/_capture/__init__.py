"""The `Capture`: histograms with their geometry, as every reader returns them."""
