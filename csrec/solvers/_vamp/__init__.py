"""Vector approximate message passing."""
