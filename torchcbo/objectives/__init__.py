"""Turn a network, a simulator or a cluster into a batched objective."""
