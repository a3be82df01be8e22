"""The exact cone on rollouts of rigid bodies: what is solved, and how fast."""
