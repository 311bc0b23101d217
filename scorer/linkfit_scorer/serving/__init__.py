"""What the scorer and the trainer share as servers and clients: access, limits, health, metrics and logs."""
