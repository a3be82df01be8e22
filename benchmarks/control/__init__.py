"""The speed of the QP layer on control problems, and with elastic rows."""
