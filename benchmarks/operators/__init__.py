"""The cost of `SpectralOperator` and `MaternField`, in Poisson solves."""
