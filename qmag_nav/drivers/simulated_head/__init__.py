"""A simulated vector head, from the spin Hamiltonian. It shares no formula with the estimator."""
