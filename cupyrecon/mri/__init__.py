"""What is particular to MRI: acquisitions, coils, noise, sampling patterns and phantoms."""
