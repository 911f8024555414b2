"""The graph form that the later passes share: nodes, and their sized and tensor operations."""
