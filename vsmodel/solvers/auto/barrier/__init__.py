"""An interior-point method for kinks and bounds whose Newton systems are banded, or have few long rows."""
