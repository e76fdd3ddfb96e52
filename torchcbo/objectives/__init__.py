"""The contract with an objective: how it is called, checked and counted, also across ranks."""
