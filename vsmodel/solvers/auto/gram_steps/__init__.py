"""The engine for least squares behind a Fourier transform."""
