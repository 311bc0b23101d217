"""The four front doors. Each turns its parameters into a list of terms, and has the one model fitted."""
