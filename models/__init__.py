"""The collection: a specification and a replication for each paper."""
