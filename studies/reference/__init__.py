"""Cases whose exact maximum is known. Their data are shipped or simulated, so anyone can run them."""
