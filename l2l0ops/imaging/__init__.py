"""An image as a problem: its noise, its PSF and its unmeasured pixels."""
