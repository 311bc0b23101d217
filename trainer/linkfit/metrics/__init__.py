"""How well a model fits some rows."""
