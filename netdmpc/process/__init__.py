"""What the node, the gateway and the broker share. Private."""
