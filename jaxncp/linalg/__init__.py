"""Dense linear algebra and the least-norm QP. Nothing here knows of complementarity."""
