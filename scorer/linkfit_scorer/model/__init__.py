"""A fitted model: columns, terms and a response, and the file that holds them."""
