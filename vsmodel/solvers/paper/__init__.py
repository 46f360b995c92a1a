"""VsaPG and the PALM family, iterate for iterate."""
