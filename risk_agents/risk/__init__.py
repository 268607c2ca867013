"""Risk measures, their losses and spectra, and one compiled kernel for each family."""
