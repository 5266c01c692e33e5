"""What the suite times. No module here imports a peer until the peer is asked for."""
