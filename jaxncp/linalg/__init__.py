"""Dense and sparse linear algebra, and the least-norm QP. None of it knows complementarity."""
