"""One model from all ranks, over the graph's links: `Peers.broadcast` and `Peers.average`."""
