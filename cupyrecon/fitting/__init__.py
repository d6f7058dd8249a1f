"""From a series to parameter maps: the signal models, and one fitter for all of them."""
