"""The time loop and its adjoint. Neither knows which scheme it runs."""
