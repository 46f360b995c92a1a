"""Matrix completion with a penalty of singular values."""
