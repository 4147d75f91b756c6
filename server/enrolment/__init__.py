"""A federation's folder: its settings, its certificates and the sites that it admitted."""
