"""From readouts or plain arrays to acquisitions: counters, centres, axes and units."""
