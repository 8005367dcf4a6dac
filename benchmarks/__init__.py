"""Speed and memory beside peers, and reproductions of the papers' tables."""
