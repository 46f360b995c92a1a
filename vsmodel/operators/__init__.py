"""Matrix-free linear maps: apply, adjoint, norm bound and structure."""
